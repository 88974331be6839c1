# Writes crq.csv: quantreg's censored fits to the bundled data. Run it in this folder.
library(quantreg); library(survival)
uis <- read.csv("../../eqrjax/datasets/uis.csv")
mroz <- read.csv("../../eqrjax/datasets/mroz.csv")
rows <- function(method, tau, estimate, se) data.frame(method, tau, term = seq_along(estimate) - 1, estimate, se)
found <- NULL

set.seed(0)
formula <- Surv(log(time), relapsed) ~ long + compliance + age + site_b + injected
levels <- c(0.2, 0.35, 0.5, 0.65)
for (method in c("Portnoy", "PengHuang")) {
  fit <- crq(formula, data = uis, method = method)
  draws <- boot.crq(model.matrix(formula, uis), log(uis$time), uis$relapsed, levels, method, R = 1000, bmethod = "Bose")$A
  for (k in seq_along(levels)) found <- rbind(found, rows(method, levels[k], coef(fit, levels)[, k], apply(draws[, k, ], 1, sd, na.rm = TRUE)))
}

for (tau in c(0.5, 0.75, 0.9)) {
  fit <- crq(Curv(hours, 0 * hours, "left") ~ age + education + experience + youngkids, data = mroz, taus = tau, method = "Powell")
  found <- rbind(found, rows("Powell", tau, coef(fit), summary(fit, R = 1000)$coefficients[, "Std Error"]))
}
write.csv(found, "crq.csv", row.names = FALSE)
