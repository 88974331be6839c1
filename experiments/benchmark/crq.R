# Usage: Rscript crq.R FOLDER METHOD RESAMPLING LEVELS...
# Times quantreg's censored fit of FOLDER/data.csv with its errors, and writes the seconds and estimates beside it.
args <- commandArgs(TRUE)
if (!suppressMessages(require(quantreg, quietly = TRUE))) quit(status = 3)
data <- as.matrix(read.csv(file.path(args[1], "data.csv")))
method <- args[2]; resampling <- args[3]; levels <- as.numeric(args[-(1:3)])
y <- data[, 1]; event <- data[, 2]; design <- cbind(one = 1, data[, -(1:2)])
set.seed(0)

# These are the calls that crq and its summary make, at their default numbers of replicates.
powell <- function(tau) {
  coef <- crq.fit.pow(design, y, rep(max(y), length(y)), tau, left = FALSE)$coefficients
  inside <- design %*% coef < max(y)
  if (resampling == "pwxy") boot.rq.pwxy(design[inside, ], y[inside], tau, coef, 200)
  else boot.rq(design[inside, ], y[inside], tau, bsmethod = resampling)
  coef
}
# This grid is as fine as eqrjax's, and far quicker than the default one.
grid <- seq_len(63) / 64
random <- function() {
  fit <- if (method == "Portnoy") crq.fit.por(design, y, event, grid = grid) else crq.fit.pen(design, y, event, grid = grid)
  boot.crq(design, y, event, rep_len(levels, max(2, length(levels))), method, bmethod = resampling, grid = grid)
  coef(fit, levels)
}

times <- NULL
while (NROW(times) < 7 && sum(times[, 1]) < 3) {
  time <- system.time(found <- suppressWarnings(if (method == "Powell") sapply(levels, powell) else random()))
  times <- rbind(times, c(time[["elapsed"]], time[["user.self"]] + time[["sys.self"]]))
}
writeBin(as.double(c(apply(times, 2, median), found)), file.path(args[1], "found"))
