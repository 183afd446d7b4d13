# Backtest hhh4 on Vietnam: Rscript hhh4.R ROWS.csv NEIGHBOURS.csv FIRST_ORIGIN EVERY HORIZON OUT.csv
# ROWS has area, step, cases, population and the weather. Prints the CPU seconds of all fits and
# simulations, and writes their quantiles.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(surveillance))
rows <- read.csv(arguments[1])
touching <- as.matrix(read.csv(arguments[2], row.names = 1, check.names = FALSE))
wide <- function(name) tapply(rows[[name]], rows[c("step", "area")], identity)[, rownames(touching)]
cases <- wide("cases")
horizon <- as.integer(arguments[5])
origins <- seq(as.integer(arguments[3]), nrow(cases) - horizon, as.integer(arguments[4]))
levels <- c(0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)

# hhh4 needs every count that it conditions on, so a missing one is the last that was known.
for (step in seq_len(nrow(cases))) {
  missing <- is.na(cases[step, ])
  cases[step, missing] <- if (step == 1) 0 else cases[step - 1, missing]
}
population <- wide("population")
counts <- sts(cases, frequency = 12, neighbourhood = touching, population = population / rowSums(population))

# The weather of three months before is known at every horizon.
earlier <- function(name) {
  values <- wide(name)
  values <- (values - mean(values, na.rm = TRUE)) / sd(values, na.rm = TRUE)
  values[is.na(values)] <- 0
  values[pmax(seq_len(nrow(values)) - horizon, 1), ]
}
weather <- list(t = seq_len(nrow(cases)), warmth = earlier("mean_temperature"), rain = earlier("rainfall"))
control <- list(
  ar = list(f = addSeason2formula(~ -1 + ri() + warmth + rain, period = 12)),
  ne = list(f = ~ -1 + ri(), weights = touching),
  end = list(f = addSeason2formula(~ -1 + ri() + warmth + rain, period = 12), offset = population(counts)),
  family = "NegBin1", data = weather
)

started <- proc.time()
tables <- lapply(origins, function(origin) {
  fit <- suppressWarnings(hhh4(counts, modifyList(control, list(subset = (horizon + 1):origin))))
  paths <- simulate(fit, 1000, seed = 0, y.start = cases[origin, ], subset = origin + seq_len(horizon))
  values <- apply(unclass(paths), 1:2, quantile, levels, type = 1)
  cells <- expand.grid(quantile = levels, horizon = seq_len(horizon), area = colnames(cases))
  cbind(cells, step = origin, value = c(values))
})
cat(sum((proc.time() - started)[1:2]), "\n")
write.csv(do.call(rbind, tables), arguments[6], row.names = FALSE)
