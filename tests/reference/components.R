# Write components.json: lme4's fits of models with other_effects.
suppressMessages(library(lme4))
source("common.R")

with_others <- function(spec, ...) c(spec, list(other_effects = list(...)))
rice <- "log(goutput) ~ 1 + log(seed) + log(totlabor) + log(size)"
produc <- "log(gsp) ~ 1 + log(pc) + log(emp) + log(hwy) + log(water) + log(util) + unemp"
cases <- list(
  pastes = with_others(case("pastes", "strength ~ 1", "sample", NULL, "entity"), "batch"),
  produc_nested = with_others(case("produc", produc, "state", "year", "entity"), "region"),
  produc = with_others(case("produc", produc, "state", "year"), "region"),
  produc_weighted = with_others(
    case("produc", produc, "state", "year", weights = "unemp"), "region", "region:year"
  ),
  rice_farms = with_others(case("rice_farms", rice, "id", "season"), "region", "region:season")
)

estimates <- function(spec, reml) {
  fit <- fit_lmer(spec, reml)
  groups <- factors(spec)
  variances <- c(unlist(VarCorr(fit))[groups], sigma(fit)^2)
  variances[variances < 1e-14 * sigma(fit)^2] <- 0 # bobyqa can stop a rounding error short of 0
  effects <- ranef(fit, condVar = TRUE)[groups]
  last <- effects[[length(effects)]]
  list(
    loglik = as.numeric(logLik(fit)), params = I(unname(fixef(fit))),
    std_errors = I(unname(sqrt(diag(as.matrix(vcov(fit)))))), variances = unname(variances),
    last_effect = list(label = rownames(last), effect = last[, 1], sd = sqrt(c(attr(last, "postVar"))))
  )
}

fits <- lapply(cases, function(spec) c(spec, list(ml = estimates(spec, FALSE), reml = estimates(spec, TRUE))))
save_cases(fits, "components", "lme4")
