# Write repeated.json: nlme's fits with unstructured and ARMA errors, and with variance functions.
suppressMessages(library(nlme))
source("common.R")

# `errors`, `variance_formula` and `effects` are ecpanel's arguments. `e` and `t` number the keys.
model <- function(data, formula, entity, time, errors, effects = "none", variance_formula = NULL) {
  as.list(environment())
}
cases <- list(
  orthodont = model("orthodont", "distance ~ Sex * age", "Subject", "age", "unstructured"),
  trial = model("btheb", "bdi ~ baseline + treatment * factor(month)", "patient", "month", "unstructured"),
  loblolly = model("loblolly", "height ~ factor(age)", "Seed", "age", "unstructured"),
  sleep = model("sleepstudy", "Reaction ~ Days", "Subject", "Days", "unstructured"),
  empluk = model("empluk", "log(emp) ~ log(wage) + log(capital)", "firm", "year", "unstructured"),
  wages = model("wages", "lwage ~ exp + I(exp**2) + ed + factor(year)", "id", "year", "arma(1,1)", "entity"),
  milk = model("milk", "protein ~ Diet + Time + I(Time**2)", "Cow", "Time", "arma(2,1)", "entity"),
  milk_ma = model("milk", "protein ~ Diet + Time", "Cow", "Time", "arma(0,3)"),
  grunfeld = model("grunfeld", "inv ~ value + capital", "firm", "year", "arma(2,0)", "entity"),
  gasoline = model("gasoline", "lgaspcar ~ lincomep + lrpmg + lcarpcap", "country", "year", "arma(1,1)"),
  produc = model("produc", "log(gsp) ~ log(pcap) + log(pc) + log(emp)", "state", "year", "arma(1,2)", "entity"),
  rice = model("rice_farms", "log(goutput) ~ log(seed) + log(size)", "id", "season", "independent", "entity", "log(size) + varieties"),
  sleep_growing = model("sleepstudy", "Reaction ~ Days", "Subject", "Days", "ar1", "entity", "Days"),
  empluk_growing = model("empluk", "log(emp) ~ log(wage) + log(capital)", "firm", "year", "arma(1,1)", "none", "log(capital)")
)

arguments <- function(spec, panel) {
  correlation <- switch(sub("\\(.*", "", spec$errors),
    unstructured = corSymm(form = ~ t | e),
    ar1 = corAR1(0.3, ~ t | e),
    arma = {
      orders <- as.integer(regmatches(spec$errors, gregexpr("[0-9]", spec$errors))[[1]])
      corARMA(rep(0.2, sum(orders)), ~ t | e, orders[1], orders[2])
    }
  )
  weights <- if (spec$errors == "unstructured") varIdent(form = ~ 1 | t)
  if (!is.null(spec$variance_formula)) {
    terms <- model.matrix(as.formula(paste("~", spec$variance_formula)), panel)[, -1, drop = FALSE]
    panel[paste0("z", seq_len(ncol(terms)))] <- terms
    each <- lapply(seq_len(ncol(terms)), function(j) varExp(form = as.formula(paste0("~ z", j))))
    weights <- if (length(each) > 1) do.call(varComb, each) else each[[1]]
  }
  list(as.formula(spec$formula), panel, correlation = correlation, weights = weights)
}

# A fit that nlme does not finish counts as where it stopped; one that fails is null.
estimate <- function(method, spec) {
  panel <- read_panel(spec$data)
  panel$e <- factor(panel[[spec$entity]])
  panel$t <- as.integer(factor(panel[[spec$time]]))
  given <- c(arguments(spec, panel), method = method)
  control <- list(msMaxIter = 500, msMaxEval = 5000, apVar = FALSE, returnObject = TRUE)
  fit <- try(silent = TRUE, suppressWarnings(if (spec$effects == "none") {
    do.call(gls, c(given, list(control = control)))
  } else {
    do.call(lme, c(given, list(random = ~ 1 | e, control = control)))
  }))
  if (inherits(fit, "try-error")) return(NULL)
  list(loglik = as.numeric(logLik(fit)), residuals = head(unname(resid(fit, type = "normalized")), 12))
}

fits <- lapply(cases, function(spec) c(spec, lapply(c(ml = "ML", reml = "REML"), estimate, spec)))
save_cases(fits, "repeated", "nlme")
