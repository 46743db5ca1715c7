# Write instruments.json: plm's EC2SLS and G2SLS fits. EmplUK and the thinned Crime are unbalanced.
suppressMessages(library(plm))
source("common.R")

model <- function(data, entity, outcome, exogenous, endogenous, instruments, thinned = FALSE) {
  as.list(environment())
}
controls <- paste(
  "lprbconv + lprbpris + lavgsen + ldensity + lwcon + lwtuc + lwtrd + lwfir + lwser + lwmfg +",
  "lwfed + lwsta + lwloc + lpctymle + lpctmin + region + smsa"
)
crime <- function(more, ...) {
  model("crime", "county", "lcrmrte", paste(controls, more), "lprbarr + lpolpc", "ltaxpc + lmix", ...)
}
cases <- list(
  crime = crime("+ factor(year)"),
  crime_thinned = crime("", thinned = TRUE),
  cigar = model("cigar", "state", "log(sales)", "log(ndi / cpi)", "log(price / cpi)", "log(pimin / cpi) + log(pop)"),
  empluk = model("empluk", "firm", "log(emp)", "log(capital)", "log(wage)", "log(output)")
)

save_cases(lapply(cases, function(spec) {
  panel <- read_panel(spec$data)
  if (spec$thinned) panel <- panel[seq_len(nrow(panel)) %% 11 != 0, ]
  formula <- with(spec, sprintf("%s ~ %s + %s | %s + %s", outcome, endogenous, exogenous, instruments, exogenous))
  c(spec, lapply(c(ec2sls = "baltagi", g2sls = "bvk"), function(method) {
    fit <- plm(as.formula(formula), panel, index = c(spec$entity, "year"), model = "random", inst.method = method)
    list(
      params = unname(coef(fit)), std_errors = unname(sqrt(diag(vcov(fit)))),
      variances = unname(fit$ercomp$sigma2[c("id", "idios")])
    )
  }))
}), "instruments", "plm")
