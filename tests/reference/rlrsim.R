# Write rlrsim.json: exact tests of a zero entity variance in one-way models.
source("common.R")

draws <- 1e6
cases <- list(
  balanced = case("oneway_balanced", "y ~ 1 + x", "entity", "time", "entity"),
  unbalanced = case("oneway_unbalanced", "y ~ 1 + x", "entity", "time", "entity")
)

outcome <- function(test) list(stat = unname(test$statistic), pval = test$p.value, draws = draws)
results <- lapply(cases, function(spec) {
  pooled <- lm(as.formula(spec$formula), read_panel(spec$data))
  spec$ml <- outcome(RLRsim::exactLRT(fit_lmer(spec, FALSE), pooled, seed = 1, nsim = draws))
  spec$reml <- outcome(RLRsim::exactRLRT(fit_lmer(spec, TRUE), seed = 1, nsim = draws))
  spec
})
save_cases(results, "rlrsim", c("RLRsim", "lme4"))
