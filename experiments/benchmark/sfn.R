# Usage: Rscript sfn.R FOLDER HAS_YEARS LEVELS...
# Times quantreg's sparse solver on FOLDER/data.csv, and writes the seconds and the losses beside it.
# Building the sparse design is not timed.
args <- commandArgs(TRUE)
if (!suppressMessages(require(quantreg, quietly = TRUE))) quit(status = 3)
data <- as.matrix(read.csv(file.path(args[1], "data.csv")))
levels <- as.numeric(args[-(1:2)])
dummies <- function(codes) Matrix::sparseMatrix(seq_along(codes), codes + 1, x = 1)
design <- cbind(Matrix::Matrix(data[, -(1:3), drop = FALSE], sparse = TRUE), dummies(data[, "unit"]))
if (args[2] == "1") design <- cbind(design, dummies(data[, "year"])[, -1])
design <- as(design, "RsparseMatrix")
design <- new("matrix.csr", ra = design@x, ja = design@j + 1L, ia = design@p + 1L, dimension = dim(design))

loss <- function(tau) {
  residual <- rq.fit.sfn(design, data[, "y"], tau)$residuals
  sum(residual * (tau - (residual < 0)))
}
times <- NULL
while (NROW(times) < 7 && sum(times[, 1]) < 3) {
  time <- system.time(found <- sapply(levels, loss))
  times <- rbind(times, c(time[["elapsed"]], time[["user.self"]] + time[["sys.self"]]))
}
writeBin(as.double(c(apply(times, 2, median), found)), file.path(args[1], "found"))
