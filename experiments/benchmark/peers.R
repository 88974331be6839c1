# Usage: Rscript peers.R FOLDER CONTENDER SETS N P LEVELS
# Reads X, y, the levels and a grid of penalties as raw doubles, and writes the estimates, timings and chosen penalties beside them.
args <- commandArgs(TRUE)
folder <- args[1]; contender <- args[2]; size <- as.integer(args[3:6])
sets <- size[1]; n <- size[2]; p <- size[3]
package <- switch(sub(" .*", "", contender), quantreg = "quantreg", conquer = "conquer", MCMCquantreg = "MCMCpack")
if (!suppressMessages(suppressWarnings(require(package, character.only = TRUE, quietly = TRUE)))) quit(status = 3)

read <- function(name, count) readBin(file.path(folder, name), "double", count)
X <- array(read("X", sets * n * p), c(p, n, sets))
y <- matrix(read("y", sets * n), n)
levels <- read("levels", size[4])
designs <- lapply(seq_len(sets), function(s) cbind(1, t(X[, , s])))
option <- sub("^\\S+ ?", "", contender)
units <- sets
chains <- list()
alphas <- numeric()
set.seed(0)

# quantreg is called at its matrix interface, which is its fastest.
one <- function(design, y, tau) {
  if (package == "quantreg") return(suppressWarnings(rq.fit(design, y, tau, method = option)$coefficients))
  if (option == "lasso") {
    fit <- conquer.cv.reg(design[, -1], y, lambdaSeq = read("grid", 50), tau = tau, kfolds = 5)
    alphas[match(tau, levels)] <<- fit$lambda.min
    return(fit$coeff.min)
  }
  if (package == "conquer") return(conquer(design[, -1], y, tau)$coeff)
  draws <- MCMCquantreg(y ~ design[, -1], tau = tau, burnin = 200, mcmc = 2000, seed = 1)
  chains[[length(chains) + 1]] <<- draws
  colMeans(draws)
}

times <- NULL
repeat {
  chains <- list()
  time <- system.time(found <- lapply(seq_len(sets), function(s) sapply(levels, one, design = designs[[s]], y = y[, s])))
  times <- rbind(times, c(time[["elapsed"]], time[["user.self"]] + time[["sys.self"]]))
  if (nrow(times) >= 7 || sum(times[, 1]) > 2) break
}
if (package == "MCMCpack") {
  units <- if (option == "iterations") 2200 * length(chains) else sum(sapply(chains, function(d) min(effectiveSize(d)[-1])))
}
status <- if (file.exists("/proc/self/status")) grep("VmHWM", readLines("/proc/self/status"), value = TRUE) else NA
writeBin(as.double(unlist(found)), file.path(folder, "estimates"))
writeBin(c(apply(times, 2, median), times[1, 1], as.numeric(gsub("\\D", "", status)) / 1024, units), file.path(folder, "timings"))
writeBin(alphas, file.path(folder, "alphas"))
