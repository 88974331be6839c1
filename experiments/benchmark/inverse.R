# Usage: Rscript inverse.R FOLDER METHOD LEVELS...
# Inverse quantile regression by brute force. FOLDER/data.csv has y, d, z and the exogenous columns, and
# FOLDER/grid the slopes to try. It writes the seconds, and the Wald statistic of z at each level and slope.
args <- commandArgs(TRUE)
if (!suppressMessages(require(quantreg, quietly = TRUE))) quit(status = 3)
method <- args[2]; levels <- as.numeric(args[-(1:2)])
rows <- read.csv(file.path(args[1], "data.csv")); grid <- scan(file.path(args[1], "grid"), quiet = TRUE)
X <- cbind(as.matrix(rows[-(1:2)]), 1); gram <- crossprod(X)

# Powell's sandwich, as summary(se = "ker") has it, but without that function's overhead.
wald <- function(coef, y, tau) {
  residual <- c(y - X %*% coef); h <- bandwidth.rq(tau, length(y))
  h <- (qnorm(tau + h) - qnorm(tau - h)) * min(sd(residual), IQR(residual) / 1.34)
  bread <- solve(crossprod(X * (dnorm(residual / h) / h), X))[1, ]
  coef[1]^2 / (tau * (1 - tau) * c(bread %*% gram %*% bread))
}
fits <- function(y) {
  if (method == "pfnb") return(rq.fit.pfnb(X, y, levels)$coefficients)
  if (method == "qfnb") return(rq.fit.qfnb(X, y, levels)$coefficients)
  sapply(levels, function(tau) rq.fit(X, y, tau, method = method)$coefficients)
}
time <- system.time(found <- suppressWarnings(sapply(grid, function(slope) {
  y <- rows$y - slope * rows$d; coef <- fits(y)
  sapply(seq_along(levels), function(k) wald(coef[, k], y, levels[k]))
})))
writeBin(as.double(c(time[["elapsed"]], time[["user.self"]] + time[["sys.self"]], t(found))), file.path(args[1], "found"))
