# Usage: Rscript many.R FOLDER METHOD ROWS COLUMNS RESPONSES
# Times a loop of quantreg's median fits with kernel errors, over the responses and the groups in FOLDER/data.
args <- commandArgs(TRUE)
if (!suppressMessages(require(quantreg, quietly = TRUE))) quit(status = 3)
method <- args[2]; shape <- as.integer(args[3:4]); responses <- as.integer(args[5])
data <- matrix(readBin(file.path(args[1], "data"), "double", prod(shape)), shape[1], byrow = TRUE)
predictors <- data[, -seq_len(1 + responses), drop = FALSE]
groups <- split(seq_len(shape[1]), data[, 1])

one <- function(X, y) summary(rq(y ~ X, method = method), se = "ker")$coefficients[-1, 1]
loop <- function() unlist(lapply(groups, function(rows) {
  X <- predictors[rows, , drop = FALSE]
  lapply(seq_len(responses), function(j) one(X, data[rows, 1 + j]))
}))

times <- NULL
while (NROW(times) < 5 && sum(times[, 1]) < 10) {
  time <- system.time(found <- suppressWarnings(loop()))
  times <- rbind(times, c(time[["elapsed"]], time[["user.self"]] + time[["sys.self"]]))
}
writeBin(as.double(c(apply(times, 2, median), found)), file.path(args[1], "found"))
