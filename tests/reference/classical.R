# Write classical.json: plm's random-effects estimators, and its tests of the specification.
suppressMessages(library(plm))
source("common.R")

produc <- "log(gsp) ~ 1 + log(pcap) + log(pc) + log(emp) + unemp"
panels <- list(
  grunfeld = case("grunfeld", grunfeld, "firm", "year"),
  produc = case("produc", produc, "state", "year"),
  empluk = case("empluk", empluk, "firm", "year")
)
plm_effects <- c(entity = "individual", time = "time", twoway = "twoways")

fit_plm <- function(spec, data = read_panel(spec$data), ...) {
  plm(as.formula(spec$formula), data,
    index = c(spec$entity, spec$time), effect = plm_effects[[spec$effects]], ...
  )
}

estimates <- function(method, spec, ...) {
  fit <- fit_plm(spec, model = "random", random.method = method, ...)
  variances <- unname(fit$ercomp$sigma2)
  list(
    params = unname(coef(fit)), std_errors = unname(sqrt(diag(vcov(fit)))),
    variances = c(variances[-1], variances[1])
  )
}

# Nerlove's variances from the dummies of lm, and plm's own with the entities numbered backwards.
nerlove_checks <- function(spec) {
  data <- read_panel(spec$data)
  keys <- factors(spec)
  fit <- lm(paste(c(spec$formula, sprintf("factor(%s)", keys)), collapse = " + "), data)
  spread <- function(key) {
    effects <- c(0, coef(fit)[startsWith(names(coef(fit)), sprintf("factor(%s)", key))])
    shares <- table(data[[key]]) / nrow(data)
    sum(shares * (effects - sum(shares * effects))^2) * length(shares) / (length(shares) - 1)
  }
  backwards <- data
  backwards[[spec$entity]] <- -data[[spec$entity]]
  list(
    by_dummies = unname(c(sapply(keys, spread), mean(resid(fit)^2))),
    renumbered = estimates("nerlove", spec, data = backwards)$variances
  )
}

tests <- function(spec) {
  outcome <- function(test) list(stat = unname(test$statistic), pval = unname(test$p.value))
  pooled <- fit_plm(spec, model = "pooling")
  found <- list(honda = outcome(plmtest(pooled, effect = plm_effects[[spec$effects]])))
  if (spec$effects == "entity" && is.pbalanced(pooled)) {
    found$baltagi_li <- outcome(pbltest(
      as.formula(spec$formula), read_panel(spec$data),
      index = c(spec$entity, spec$time)
    ))
    data <- read_panel(spec$data) # phtest cannot take log() in a formula
    plain <- model.frame(as.formula(spec$formula), data)
    names(plain) <- make.names(names(plain))
    found$hausman <- outcome(phtest(
      reformulate(names(plain)[-1], names(plain)[1]), cbind(data[c(spec$entity, spec$time)], plain),
      method = "aux"
    ))
  }
  found
}

cases <- list()
for (name in names(panels)) {
  for (effects in names(plm_effects)) {
    spec <- panels[[name]]
    spec$effects <- effects
    found <- sapply(c("swar", "amemiya", "walhus", "nerlove"), estimates, spec, simplify = FALSE)
    if (effects != "twoway") found$tests <- tests(spec)
    if (effects == "twoway" && name == "empluk") found$nerlove_checks <- nerlove_checks(spec)
    cases[[paste(name, effects, sep = "_")]] <- c(spec, found)
  }
}
save_cases(cases, "classical", "plm")
