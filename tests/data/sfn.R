# Usage, from the repository's root: Rscript tests/data/sfn.R
# Writes the least losses that quantreg's sparse solver finds on the wage panel: whole, unbalanced, and weighted.
suppressMessages(library(quantreg))
wages <- read.csv("eqrjax/datasets/wages.csv")
panels <- list(whole = wages, unbalanced = wages[(wages$person + 3 * wages$year) %% 7 > wages$person %% 4, ])
panels$weighted <- panels$unbalanced
found <- NULL
for (name in names(panels)) for (tau in c(0.1, 0.5, 0.75)) {
  rows <- panels[[name]]
  weights <- if (name == "weighted") 1 + (rows$person + rows$year) %% 3 else 1
  design <- weights * model.matrix(~ union + married + I(experience^2) + factor(year) + factor(person), rows)
  control <- list(small = 1e-9, tmpmax = 1e6)
  residual <- rq.fit.sfn(as.matrix.csr(design), weights * rows$log_wage, tau, control = control)$residuals
  found <- rbind(found, data.frame(panel = name, tau, loss = sum(residual * (tau - (residual < 0)))))
}
write.csv(found, "tests/data/sfn.csv", row.names = FALSE)
