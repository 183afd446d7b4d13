# Time one R analysis: Rscript peers.R FUNCTION MODEL DATA.csv REPEATS THREADS
# Prints the median seconds and a rate ratio, where the analysis ends in one. Both are NA if the
# package is not installed. Cross-bases are built here with splines, but for the model "dlnm".
arguments <- commandArgs(trailingOnly = TRUE)
fitter <- arguments[1]
model <- arguments[2]
threads <- as.integer(arguments[5])
package <- if (fitter %in% c("gam", "bam")) "mgcv" else fitter
needed <- c(package, intersect(model, c("dlnm", "mixmeta")))
if (!all(suppressMessages(sapply(needed, requireNamespace, quietly = TRUE)))) {
  cat("NA NA\n")
  quit()
}
suppressMessages({
  library(splines)
  library(mgcv)
  for (name in needed) library(name, character.only = TRUE)
})

data <- as.list(read.csv(arguments[3]))
for (name in intersect(c("dow", "site"), names(data))) data[[name]] <- factor(data[[name]])
lags <- grep("^lag[0-9]+$", names(data))
if (length(lags)) {  # mgcv sums a term over the columns of its matrix arguments
  data$history <- do.call(cbind, data[lags])
  data$lag <- col(data$history) - 1
}

smooth_formula <- function() {
  trend <- function(k) sprintf("s(time, bs = 'bs', k = %d)", k)
  season <- "s(month, bs = 'cc', k = 10) + dow"
  curve <- "s(x, bs = 'bs', k = 20)"
  temp <- "s(temp, bs = 'bs', k = 10)"
  reformulate(response = "y", switch(model,
    ozone = c(curve, trend(100), season, temp),
    temperature = c(curve, trend(100), season),
    gam = c(curve, trend(10), season, temp),
    sites = c(curve, trend(10), season, temp, "s(site, bs = 're')"),
    dlm = c("s(lag, by = history, bs = 'bs', k = 20)", trend(10), season, temp),
    drf = c("te(history, lag, bs = 'ps', k = c(10, 10), np = FALSE)", trend(10), season),
    drf19 = c("te(history, lag, bs = 'ps', k = c(19, 15), np = FALSE)", trend(20))
  ))
}
knots <- list(month = seq(1, 13, length.out = 10))

# Rows are in order of series and time. A row whose window leaves its series is NA.
cross_basis <- function(basis, lag_basis, series) {
  n <- nrow(basis)
  max_lag <- nrow(lag_basis) - 1
  earlier <- pmax(outer(seq_len(n), 0:max_lag, "-"), 1)
  columns <- lapply(seq_len(ncol(basis)), function(j) matrix(basis[, j][earlier], n) %*% lag_basis)
  result <- do.call(cbind, columns)
  result[seq_len(n) - match(series, series) < max_lag, ] <- NA
  result
}

rate_ratio <- function(coef, covariance, basis, lag_basis, value, reference) {
  contrast <- kronecker(c(predict(basis, value) - predict(basis, reference)), colSums(lag_basis))
  own <- grep("^cb", names(coef))
  error <- sqrt(c(contrast %*% covariance[own, own] %*% contrast))
  exp(sum(contrast * coef[own]) + c(0, -1.96, 1.96) * error)
}

case_time_series <- function() {
  d <- as.data.frame(data)
  basis <- ns(d$x, knots = quantile(d$x, c(0.5, 0.9)))
  lag_basis <- ns(0:3, knots = 1, intercept = TRUE)
  series <- as.integer(factor(d$area)) * 10000 + d$year
  d$cb <- whole <- if (model == "dlnm") {
    crossbasis(d$x, 3, list(knots = attr(basis, "knots")), list(knots = 1), group = factor(series))
  } else {
    cross_basis(basis, lag_basis, series)
  }
  d$season <- ns(d$doy, df = 3)
  d$stratum <- series * 100 + d$month
  d <- d[!is.na(d$cb[, 1]), ]
  d <- d[d$stratum %in% d$stratum[d$y > 0], ]
  d$stratum <- factor(d$stratum)
  fit <- gnm(y ~ cb + season:factor(year) + dow, eliminate = stratum, family = quasipoisson, data = d)
  if (model != "dlnm") return(rate_ratio(coef(fit), vcov(fit), basis, lag_basis, 24, 16))
  own <- grep("^cb", names(coef(fit)))
  crosspred(whole, coef = coef(fit)[own], vcov = vcov(fit)[own, own], model.link = "log",
            at = 24, cen = 16)$allRRfit
}

latent_process <- function() {
  d <- as.data.frame(data)
  basis <- bs(d$x, degree = 2, knots = quantile(d$x, c(0.1, 0.75, 0.9)))
  lag_basis <- ns(0:21, knots = exp(1:3 * (1 + log(21)) / 4 - 1), intercept = TRUE)
  d$series <- 1
  d$cb <- cross_basis(basis, lag_basis, d$series)
  d <- d[-(1:21), ]
  angle <- outer(2 * pi * d$time / 365.25, 1:4)
  d$season <- cbind(sin(angle), cos(angle))
  d$day <- factor(d$time)
  fit <- glmmTMB(y ~ cb + ns(time, 9) + season + dow + ar1(day + 0 | series), d, poisson,
                 REML = TRUE, control = glmmTMBControl(parallel = threads))
  rate_ratio(fixef(fit)$cond, vcov(fit)$cond, basis, lag_basis, -10, 20)
}

# The usual analysis of temperature: a fixed cross-basis, and eight degrees of freedom a year.
usual_fit <- function(d, knots, bounds) {
  cb <- crossbasis(d$x, 21, list(fun = "ns", knots = knots, Boundary.knots = bounds),
                   list(knots = logknots(21, 3)))
  fit <- glm(y ~ cb + ns(time, round(8 * nrow(d) / 365.25)) + dow, quasipoisson, d)
  crossreduce(cb, fit, at = -10, cen = 20)
}

usual_study <- function() {
  d <- as.data.frame(data)
  knots <- quantile(d$x, c(0.1, 0.75, 0.9))
  if (model != "mixmeta") return(usual_fit(d, knots, range(d$x))$RRfit)
  sites <- lapply(split(d, d$site), usual_fit, knots, range(d$x))
  pooled <- mixmeta(t(sapply(sites, coef)) ~ 1, lapply(sites, vcov), method = "reml")
  basis <- onebasis(d$x, "ns", knots = knots)
  crosspred(basis, coef = coef(pooled), vcov = vcov(pooled), model.link = "log", at = 0,
            cen = 18)$allRRfit
}

analyse <- switch(fitter,
  dlnm = usual_study,
  gam = function() gam(smooth_formula(), nb(), data, method = "REML", knots = knots),
  bam = function() {
    bam(smooth_formula(), nb(), as.data.frame(data), discrete = TRUE, knots = knots,
        nthreads = threads)
  },
  gnm = case_time_series,
  glmmTMB = latent_process,
  function() {
    get(fitter)(y ~ sX(t, x), smooth = ~ s(t, bs = "bs", k = 10), maxL = 14, kw = 20, kE = 20,
                dat = data.frame(t = data$time, x = data$x, y = data$y), verbose = FALSE)
  }
)

repeats <- as.integer(arguments[4])
if (repeats > 3) invisible(analyse())  # the first call compiles R's byte code
seconds <- replicate(repeats, system.time(answer <<- analyse())[["elapsed"]])
cat("\n", median(seconds), if (is.numeric(answer)) answer[1] else NA, "\n")
