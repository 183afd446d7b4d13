# Time coxph on the miners: Rscript coxph.R DATA_FOLDER linear|curved REPEATS
# Prints the median CPU seconds of that call alone, and the hazard ratio of 100 at lag 11.
arguments <- commandArgs(trailingOnly = TRUE)
library(splines)
library(survival)
cohort <- read.csv(file.path(arguments[1], "miners.csv.gz"))
doses <- read.csv(file.path(arguments[1], "miners_radon.csv.gz"))

# A row for each miner and year of age, with the doses of 2 to 40 years before.
rows <- cohort[rep(seq_len(nrow(cohort)), cohort$exit - cohort$entry + 1), ]
rows$age <- rows$entry + sequence(cohort$exit - cohort$entry + 1) - 1
rows$event <- rows$lung_cancer * (rows$age == rows$exit)
lags <- 2:40
by_age <- matrix(0, max(cohort$id), 40 + max(rows$age))
by_age[cbind(doses$id, 40 + doses$age)] <- doses$radon
history <- sapply(lags, function(lag) by_age[cbind(rows$id, 40 + rows$age - lag)])

linear <- arguments[2] == "linear"
along_lag <- ns(lags, knots = c(10, 20), intercept = linear)
along_dose <- function(x) if (linear) cbind(x) else ns(x, knots = c(30, 150), Boundary.knots = c(0, 1000))
cross <- function(history) {
  values <- along_dose(c(history))
  do.call(cbind, lapply(seq_len(ncol(values)), function(j) matrix(values[, j], nrow(history)) %*% along_lag))
}
rows$basis <- cross(history)

seconds <- numeric(as.integer(arguments[3]))
for (k in seq_along(seconds)) {
  spent <- system.time(fit <- coxph(Surv(age - 1, age, event) ~ basis + born, rows, ties = "breslow"))
  seconds[k] <- spent[["user.self"]] + spent[["sys.self"]]
}
pulse <- cross(rbind(100 * (lags == 11)))
cat(median(seconds), format(exp(sum(pulse * head(coef(fit), -1))), digits = 10), "\n")
