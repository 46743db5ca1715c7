# Write lme4.json: ML and REML fits, profile limits, predicted effects and predictions.
suppressMessages(library(lme4))
source("common.R")

rice <- "log(goutput) ~ 1 + log(seed) + log(totlabor) + log(size)"
produc <- "log(gsp) ~ 1 + log(pcap) + log(pc) + log(emp) + unemp"
gasoline <- "lgaspcar ~ 1 + lincomep + lrpmg + lcarpcap"
cases <- list(
  rice_farms = case("rice_farms", rice, "id", "season"),
  grunfeld = case("grunfeld_1940", grunfeld, "firm", "year"),
  grunfeld_entity = case("grunfeld_1940", grunfeld, "firm", "year", "entity"),
  produc = case("produc", produc, "state", "year"),
  produc_time = case("produc", produc, "state", "year", "time"),
  produc_weighted = case("produc", produc, "state", "year", weights = "unemp"),
  empluk = case("empluk", empluk, "firm", "year"),
  empluk_entity = case("empluk", empluk, "firm", "year", "entity"),
  empluk_time = case("empluk", "log(wage) ~ 1 + log(capital)", "firm", "year", "time"),
  empluk_weighted = case("empluk", empluk, "firm", "year", weights = "capital"),
  empluk_entity_weighted = case("empluk", empluk, "firm", "year", "entity", "capital"),
  gasoline = case("gasoline", gasoline, "country", "year"),
  penicillin = case("penicillin", "diameter ~ 1", "plate", "sample"),
  dyestuff2 = case("dyestuff2", "Yield ~ 1", "Batch", "position", "entity")
)
predicted <- c(
  "grunfeld", "produc", "produc_time", "produc_weighted",
  "empluk", "empluk_entity", "empluk_weighted"
)

our_names <- function(names) sub("(Intercept)", "Intercept", names, fixed = TRUE)
variance_names <- function(spec) paste0("sigma2_", c(names(factors(spec)), "resid"))
labelled <- function(values, names) as.list(setNames(values, names))

# One fit for each distinct local maximum that a grid of starts reaches, highest first.
maxima <- function(spec, reml) {
  starts <- expand.grid(rep(list(c(0.01, 1, 10)), length(factors(spec))))
  fits <- lapply(seq_len(nrow(starts)), function(i) {
    fit_lmer(spec, reml, list(theta = unname(unlist(starts[i, ]))))
  })
  fits <- fits[order(-sapply(fits, logLik))]
  fits[c(TRUE, diff(sapply(fits, logLik)) < -1e-3)]
}

estimates <- function(fit, spec) {
  names <- our_names(names(fixef(fit)))
  variances <- c(unlist(VarCorr(fit))[factors(spec)], sigma(fit)^2)
  variances[variances < 1e-14 * sigma(fit)^2] <- 0 # bobyqa can stop a rounding error short of 0
  list(
    params = labelled(fixef(fit), names),
    std_errors = labelled(sqrt(diag(as.matrix(vcov(fit)))), names),
    variance_components = labelled(variances, variance_names(spec)),
    loglik = as.numeric(logLik(fit)), aic = AIC(fit), bic = BIC(fit), nobs = nobs(fit)
  )
}

# lme4 interpolates the profile by a spline; `delta` is the step in the signed root.
profile_limits <- function(fit, spec) {
  curve <- profile(fit, signames = FALSE, delta = 0.1, alphamax = 0.04, maxpts = 500)
  limits <- confint(curve, level = 0.95)
  deviations <- c(paste0("sd_(Intercept)|", factors(spec)), "sigma")
  limits <- rbind(limits[names(fixef(fit)), , drop = FALSE], limits[deviations, ]^2)
  names <- c(our_names(names(fixef(fit))), variance_names(spec))
  limits <- labelled(asplit(unname(limits), 1), names)
  # With weights, lme4's coefficient profiles collapse to a sliver of a standard error.
  if (is.null(spec$weights)) limits else limits[variance_names(spec)]
}

predicted_effects <- function(fit, spec) {
  lapply(factors(spec), function(column) {
    effect <- ranef(fit, condVar = TRUE)[[column]]
    list(
      label = type.convert(rownames(effect), as.is = TRUE),
      effect = effect[[1]], sd = sqrt(as.vector(attr(effect, "postVar")))
    )
  })
}

# Two new rows each with both levels seen, an unseen entity, an unseen period, and both unseen.
predictions <- function(fit, spec) {
  panel <- read_panel(spec$data)
  rows <- panel[round(seq(1, nrow(panel), length.out = 8)), ]
  regressors <- all.vars(as.formula(spec$formula)[[3]])
  rows[regressors] <- round(1.1 * rows[regressors], 4)
  rows[c(3, 4, 7, 8), spec$entity] <- if (is.numeric(rows[[spec$entity]])) 9999 else "ATLANTIS"
  rows[5:8, spec$time] <- 2000
  list(
    rows = as.list(rows[unique(c(spec$entity, spec$time, regressors, spec$weights))]),
    with_effects = unname(predict(fit, rows, allow.new.levels = TRUE)),
    without_effects = unname(predict(fit, rows, re.form = NA))
  )
}

results <- Map(function(spec, name) {
  message(name)
  for (method in c("ml", "reml")) {
    fits <- maxima(spec, method == "reml")
    fit <- fits[[1]]
    result <- estimates(fit, spec)
    result$lower_maxima <- lapply(fits[-1], estimates, spec)
    if (method == "ml") result$profile_limits <- profile_limits(fit, spec)
    if (method == "ml" && name %in% predicted) {
      result$effects <- predicted_effects(fit, spec)
      result$fitted <- unname(fitted(fit))
      result$predictions <- predictions(fit, spec)
    }
    spec[[method]] <- result
  }
  spec
}, cases, names(cases))
save_cases(results, "lme4", c("lme4", "Matrix", "minqa"))
