# The R half of shipped_panels.py.
#   export FOLDER   writes each of plm's data sets as CSV
#   fit FOLDER      fits the cases in cases.json with lme4's defaults, and writes lme4.json
arguments <- commandArgs(trailingOnly = TRUE)
setwd(arguments[2])

fit <- function(case, reml) {
  panel <- read.csv(paste0(case$name, ".rows.csv"))
  terms <- c(case$formula, sprintf("(1 | %s)", unlist(case$factors)))
  notes <- character()
  model <- withCallingHandlers(
    suppressMessages(lme4::lmer(as.formula(paste(terms, collapse = " + ")), panel, REML = reml)),
    warning = function(w) {
      notes <<- c(notes, conditionMessage(w))
      invokeRestart("muffleWarning")
    }
  )
  variances <- sapply(lme4::VarCorr(model), c)[unlist(case$factors)]
  list(
    nobs = nobs(model), loglik = c(logLik(model)), params = I(unname(lme4::fixef(model))),
    variances = unname(c(variances, sigma(model)^2)), notes = I(notes)
  )
}

if (arguments[1] == "export") {
  for (name in data(package = "plm")$results[, "Item"]) {
    data(list = name, package = "plm")
    write.csv(get(name), paste0(name, ".csv"), row.names = FALSE)
  }
  cat(sprintf("plm %s, lme4 %s\n", packageVersion("plm"), packageVersion("lme4")))
} else {
  cases <- jsonlite::read_json("cases.json")
  fits <- lapply(cases, function(case) list(ml = fit(case, FALSE), reml = fit(case, TRUE)))
  jsonlite::write_json(fits, "lme4.json", digits = I(17), auto_unbox = TRUE)
}
