# Write small_sample.json: t and F tests by lmerTest, pbkrtest and clubSandwich.
suppressMessages({
  library(lmerTest)
  library(clubSandwich)
})
source("common.R")

produc <- "log(gsp) ~ 1 + log(pcap) + log(pc) + log(emp) + unemp"
in_regions <- c(case("produc", produc, "state", "year", "entity"), list(other_effects = list("region")))
cases <- list(
  grunfeld_entity = c(case("grunfeld", grunfeld, "firm", "year", "entity"), clusters = "firm"),
  grunfeld_twoway = case("grunfeld", grunfeld, "firm", "year"),
  grunfeld_boundary = case("grunfeld_1940", grunfeld, "firm", "year"),
  empluk_entity = c(case("empluk", empluk, "firm", "year", "entity"), clusters = "firm"),
  empluk_sectors = c(case("empluk", empluk, "firm", "year", "entity"), clusters = "sector"),
  empluk_twoway = case("empluk", empluk, "firm", "year"),
  produc_nested = c(in_regions, clusters = "region")
)

# Each coefficient against zero, and the last two jointly against `null`.
last_two <- function(fit) diag(length(fixef(fit)))[length(fixef(fit)) - 1:0, ]

model_based <- function(fit, ddf) {
  table <- unname(coef(summary(fit, ddf = ddf)))
  null <- unname(signif(0.9 * tail(fixef(fit), 2), 2))
  joint <- contest(fit, last_two(fit), rhs = null, ddf = ddf)
  list(
    std_errors = table[, 2], df = table[, 3], pvalues = table[, 5], null = null,
    joint = list(stat = joint[["F value"]], df = joint$DenDF, pval = joint[["Pr(>F)"]])
  )
}

cr2 <- function(fit, clusters) {
  spread <- vcovCR(fit, clusters, type = "CR2")
  table <- coef_test(fit, spread)
  joint <- Wald_test(fit, last_two(fit), spread, test = "HTZ")
  list(
    std_errors = table$SE, df = table$df_Satt, pvalues = table$p_Satt, null = c(0, 0),
    joint = list(stat = joint$Fstat, df = joint$df_denom, pval = joint$p_val)
  )
}

results <- lapply(cases, function(spec) {
  ml <- fit_lmer(spec, FALSE)
  reml <- fit_lmer(spec, TRUE)
  found <- list(
    satterthwaite_ml = model_based(as_lmerModLmerTest(ml), "Satterthwaite"),
    satterthwaite_reml = model_based(as_lmerModLmerTest(reml), "Satterthwaite"),
    kenward_roger = model_based(as_lmerModLmerTest(reml), "Kenward-Roger")
  )
  if (!is.null(spec$clusters)) found$cr2 <- cr2(reml, read_panel(spec$data)[[spec$clusters]])
  c(spec, found)
})
save_cases(results, "small_sample", c("lme4", "lmerTest", "pbkrtest", "clubSandwich"))
