# Effects that are AR(1) over the years, by glmmTMB.
source("common.R")

produc <- "log(gsp) ~ 1 + log(pcap) + log(pc) + log(emp) + unemp"
cigar <- "log(sales) ~ 1 + log(price) + log(ndi) + log(pimin)"
cases <- list(
  produc = case("produc", produc, "state", "year"),
  regions = c(case("produc", produc, "state", "year", "entity"), other_effects = "region:year"),
  cigar = case("cigar", cigar, "state", "year"),
  gaps = c(case("cigar", cigar, "state", "year"), list(without = c(70, 71, 72, 80, 88))),
  gasoline = case("gasoline", "lgaspcar ~ 1 + lincomep + lrpmg + lcarpcap", "country", "year"),
  grunfeld = case("grunfeld", grunfeld, "firm", "year"),
  empluk = case("empluk", empluk, "firm", "year")
)

fit <- function(spec, reml) {
  panel <- read_panel(spec$data)
  panel <- panel[!panel$year %in% spec$without, ]
  panel$period <- glmmTMB::numFactor(panel$year)
  panel$group <- factor(if (is.null(spec$other_effects)) 1 else panel$region)
  structure <- if (is.null(spec$without)) "ar1" else "ou"  # ar1 would close the gaps
  terms <- sprintf("%s + (1 | %s) + %s(period + 0 | group)", spec$formula, spec$entity, structure)
  model <- suppressWarnings(glmmTMB::glmmTMB(as.formula(terms), panel, REML = reml))
  periods <- glmmTMB::VarCorr(model)$cond$group
  list(
    loglik = -model$fit$objective, params = I(unname(glmmTMB::fixef(model)$cond)),
    variance = periods[1, 1], rho = periods[1, 2] / periods[1, 1]
  )
}

fitted <- lapply(cases, function(spec) c(spec, list(ml = fit(spec, FALSE), reml = fit(spec, TRUE))))
save_cases(fitted, "persistent", "glmmTMB")
