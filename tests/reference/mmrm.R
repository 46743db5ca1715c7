# Write mmrm.json: Satterthwaite's and Kenward and Roger's tests of REML fits by mmrm.
suppressMessages({
  library(mmrm)
  library(emmeans)
})
source("common.R")

model <- function(data, formula, entity, time, structure, options) as.list(environment())
trial <- function(structure, ...) {
  model("btheb", "bdi ~ baseline + treatment * visit", "patient", "month", structure, list(...))
}
cases <- list(
  unstructured = trial("us", errors = "unstructured"),
  ar1 = trial("ar1", errors = "ar1"),
  ar1_by_visit = trial("ar1h", errors = "ar1", variance_by = "visit"),
  orthodont = model("orthodont", "distance ~ Sex * visit", "Subject", "age", "us", list(errors = "unstructured")),
  empluk = model("empluk", "log(emp) ~ log(wage) + log(capital)", "firm", "year", "ar1", list(errors = "ar1"))
)

# Each coefficient's test, and the joint one of the last two. `visit` is the time as a category.
tests <- function(spec, ...) {
  panel <- read_panel(spec$data)
  panel$visit <- factor(panel[[spec$time]])
  panel$e <- factor(panel[[spec$entity]])
  formula <- as.formula(sprintf("%s + %s(visit | e)", spec$formula, spec$structure))
  control <- list(rel.tol = 1e-15, x.tol = 1e-15, eval.max = 2000, iter.max = 2000, sing.tol = 1e-20)
  fit <- suppressWarnings(mmrm(formula, panel, optimizer = "nlminb", optimizer_control = control, ...))
  table <- unname(summary(fit)$coefficients)
  joint <- df_md(fit, tail(diag(nrow(table)), 2))
  list(
    loglik = as.numeric(logLik(fit)), params = table[, 1], std_errors = table[, 2], df = table[, 3],
    joint = list(stat = joint$f_stat, df_denom = joint$denom_df)
  )
}

save_cases(lapply(cases, function(spec) {
  c(spec, list(
    satterthwaite = tests(spec, method = "Satterthwaite"),
    kenward_roger = tests(spec, method = "Kenward-Roger", vcov = "Kenward-Roger-Linear")
  ))
}), "mmrm", "mmrm")
