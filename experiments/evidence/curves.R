# Usage: Rscript curves.R FOLDER PEER CURVES LEVELS...
# Fits each FOLDER/sample*.csv, and writes the seconds and the quantiles at the rows of FOLDER/new.csv.
args <- commandArgs(TRUE)
peer <- args[2]; count <- as.integer(args[3]); levels <- as.numeric(args[-(1:3)])
if (!suppressMessages(require(if (peer == "qgam") "qgam" else "quantreg", character.only = TRUE, quietly = TRUE))) quit(status = 3)
new <- read.csv(file.path(args[1], "new.csv"))
terms <- function(pattern) paste(c("group", sprintf(pattern, seq_len(count) - 1)), collapse = " + ")

# The second formula is of the variance, as qgam's manual advises where that is not constant.
by_qgam <- function(rows) {
  forms <- list(as.formula(paste("y ~", terms("s(x%d, k = 20)"))), as.formula(paste("~", terms("s(x%d)"))))
  capture.output(fit <- mqgam(forms, data = rows, qu = levels))
  sapply(levels, function(tau) qdo(fit, tau, predict, newdata = new))
}
# One penalty for all the curves is chosen by Schwarz's criterion, as in quantreg's vignette.
by_rqss <- function(rows) sapply(levels, function(tau) {
  fits <- lapply(exp(seq(log(0.02), log(5), length.out = 12)), function(lambda)
    rqss(as.formula(paste("y ~", terms(paste0("qss(x%d, lambda = ", lambda, ")")))), tau = tau, data = rows))
  predict(fits[[which.min(sapply(fits, AIC, k = -1))]], newdata = new)
})

found <- sapply(sort(list.files(args[1], "^sample", full.names = TRUE)), function(path) {
  rows <- read.csv(path)
  time <- system.time(quantiles <- suppressWarnings(if (peer == "qgam") by_qgam(rows) else by_rqss(rows)))
  c(time[["user.self"]] + time[["sys.self"]], t(quantiles))
})
writeBin(as.double(found), file.path(args[1], "found"))
