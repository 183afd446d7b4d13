# Time one R fit: Rscript peers.R FUNCTION MODEL DATA.csv REPEATS THREADS
# Prints the median seconds, or NA if the package is not installed.
arguments <- commandArgs(trailingOnly = TRUE)
fitter <- arguments[1]
model <- arguments[2]
package <- if (fitter %in% c("gam", "bam")) "mgcv" else fitter
if (!requireNamespace(package, quietly = TRUE)) {
  cat("NA\n")
  quit()
}
suppressMessages({
  library(mgcv)
  library(package, character.only = TRUE)
})

data <- as.list(read.csv(arguments[3]))
for (name in intersect(c("dow", "site"), names(data))) data[[name]] <- factor(data[[name]])
lags <- grep("^lag[0-9]+$", names(data))
if (length(lags)) {  # mgcv sums a term over the columns of its matrix arguments
  data$history <- do.call(cbind, data[lags])
  data$lag <- col(data$history) - 1
}

trend <- function(k) sprintf("s(time, bs = 'bs', k = %d)", k)
season <- paste(trend(10), "+ s(month, bs = 'cc', k = 10) + dow")
covariates <- paste(season, "+ s(temp, bs = 'bs', k = 10)")
terms <- switch(model,
  gam = c("s(x, bs = 'bs', k = 20)", covariates),
  sites = c("s(x, bs = 'bs', k = 20)", covariates, "s(site, bs = 're')"),
  dlm = c("s(lag, by = history, bs = 'bs', k = 20)", covariates),
  drf = c("te(history, lag, bs = 'ps', k = c(10, 10), np = FALSE)", season),
  drf19 = c("te(history, lag, bs = 'ps', k = c(19, 15), np = FALSE)", trend(20)),
  ace = "sX(time, x)"
)
formula <- reformulate(terms, "y")
knots <- list(month = seq(1, 13, length.out = 10))
fit <- switch(fitter,
  gam = function() gam(formula, nb(), data, method = "REML", knots = knots),
  bam = function() {
    bam(formula, nb(), as.data.frame(data), discrete = TRUE, knots = knots,
        nthreads = as.integer(arguments[5]))
  },
  function() {
    get(fitter)(y ~ sX(t, x), smooth = ~ s(t, bs = "bs", k = 10), maxL = 14, kw = 20, kE = 20,
                dat = data.frame(t = data$time, x = data$x, y = data$y), verbose = FALSE)
  }
)

repeats <- as.integer(arguments[4])
if (repeats > 3) invisible(fit())  # the first call compiles R's byte code
cat("\n", median(replicate(repeats, system.time(fit())[["elapsed"]])), "\n")
