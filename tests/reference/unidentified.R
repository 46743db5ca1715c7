# lme4's likelihoods of random terms that are not all identified, and of R's own notation.
source("common.R")

small <- c(
  "(0 + arm | id)", "(0 + arm || id)", "(arm | id)", "(arm * x | id)", "(0 + three | id)",
  "(three | id)", "(treated | id)", "(dose | id)", "(f || id)", "(arm || id)", "(arm | site/id)",
  "(1 | id) + (x | id)", "(1 | id) + (1 | id)", "(x + I(2 * x) | id)", "(arm | id) + (arm | t)",
  "(0 + f | id) + (1 | id:f)", "(1 | id) + (1 | id:arm)", "arm + (1 | arm/id)",
  "(arm + x | id)", "(x | id) + (z | id)", "(arm + three | id)", "(dose + I(dose * dose) | id)",
  "factor(t) + (1 | id) + (x | t)", "(1 | id) + ((0 + x) | id)", "((x) || id)",
  "(0 + flag | id)", "(flag:x | id)", "(x %in% f | id)", "I(t^2 + id) + (1 | id)"
)
cases <- c(
  lapply(small, function(terms) list(data = "small", formula = paste("y ~ x +", terms))),
  list(list(data = "two_waves", formula = "y ~ x + (x | id)"))
)

with_columns <- function(panel) {
  panel$three <- letters[panel$id %/% 2 %% 3 + 1]
  panel$dose <- panel$id %% 7 / 3
  if (!is.null(panel$arm)) {
    panel$treated <- as.numeric(panel$arm == "trt")
    panel$flag <- panel$flag == "True"
  }
  panel
}

best <- function(spec, reml) {
  panel <- with_columns(read_panel(spec$data))
  max(sapply(c("bobyqa", "Nelder_Mead", "nloptwrap"), function(optimizer) {
    control <- lme4::lmerControl(
      optimizer = optimizer, calc.derivs = FALSE, check.conv.singular = "ignore",
      check.nobs.vs.nRE = "ignore"
    )
    as.numeric(logLik(lme4::lmer(as.formula(spec$formula), panel, REML = reml, control = control)))
  }))
}

results <- lapply(cases, function(spec) c(spec, ml = best(spec, FALSE), reml = best(spec, TRUE)))
names(results) <- c(small, "two waves")
save_cases(results, "unidentified", "lme4")
