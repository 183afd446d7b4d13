# Time coxph on the miners: Rscript coxph.R DATA_FOLDER linear|curved REPEATS
# Prints the median CPU seconds of the whole analysis and of coxph alone, and the hazard ratio of 100
# at lag 11.
arguments <- commandArgs(trailingOnly = TRUE)
library(splines)
library(survival)
cohort <- read.csv(file.path(arguments[1], "miners.csv.gz"))
doses <- read.csv(file.path(arguments[1], "miners_radon.csv.gz"))

lags <- 2:40
linear <- arguments[2] == "linear"
along_lag <- ns(lags, knots = c(10, 20), intercept = linear)

cross <- function(history) {
  x <- c(history)
  values <- if (linear) cbind(x) else ns(x, knots = c(30, 150), Boundary.knots = c(0, 1000))
  by_function <- function(j) matrix(values[, j], nrow(history)) %*% along_lag
  do.call(cbind, lapply(seq_len(ncol(values)), by_function))
}

# A row for each miner and year of age, with the cross-basis of the doses before.
person_years <- function() {
  years <- cohort$exit - cohort$entry + 1
  rows <- as.data.frame(lapply(cohort, rep, years))
  rows$age <- rows$entry + sequence(years) - 1
  rows$event <- rows$lung_cancer * (rows$age == rows$exit)
  by_age <- matrix(0, max(cohort$id), 40 + max(rows$age))
  by_age[cbind(doses$id, 40 + doses$age)] <- doses$radon
  rows$basis <- cross(sapply(lags, function(lag) by_age[cbind(rows$id, 40 + rows$age - lag)]))
  rows
}

cpu <- function(call) sum(system.time(call)[c("user.self", "sys.self")])
whole <- alone <- numeric(as.integer(arguments[3]))
for (k in seq_along(whole)) {
  whole[k] <- cpu(rows <- person_years())
  alone[k] <- cpu(fit <- coxph(Surv(age - 1, age, event) ~ basis + born, rows, ties = "breslow"))
}
ratio <- exp(sum(cross(rbind(100 * (lags == 11))) * head(coef(fit), -1)))
cat(median(whole + alone), median(alone), format(ratio, digits = 10), "\n")
