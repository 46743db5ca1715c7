# Write anova.json: lmerTest's tests of the types 2 and 3, and emmeans' means with equal weights.
suppressMessages({
  library(emmeans)
  library(lmerTest)
})
source("common.R")
emm_options(msg.interaction = FALSE, msg.nesting = FALSE, lmerTest.limit = 1e4)

# A question has the arguments of marginal_means, or with a `variable` those of marginal_effects.
ask <- function(by, contrast = NULL, adjust = NULL, variable = NULL) as.list(environment())
model <- function(data, formula, ..., thinned = FALSE) {
  list(data = data, formula = formula, thinned = thinned, asked = list(...))
}
oats <- "yield ~ Variety * factor(nitro) + (1 | Block/Variety)"
custom <- list(first = c(2, -1, -1), rest = c(0, 1, -1))
cases <- list(
  oats = model("oats", oats, ask("nitro"), ask("nitro", "poly"), ask("Variety", custom, "holm")),
  oats_thinned = model(
    "oats", oats, ask("Variety"), ask("nitro", "poly", "holm"), ask("nitro", "pairwise", "holm"),
    thinned = TRUE
  ),
  rice = model(
    "rice_farms", "log(goutput) ~ varieties * status + bimas * log(size) + (1 | id)",
    ask("varieties"), ask(c("status", "bimas")), ask("varieties", "pairwise", "tukey"),
    ask("status", variable = "size")
  ),
  pups = model(
    "ratpupweight", "weight ~ Treatment * sex * Lsize + (1 | Litter)",
    ask("Treatment"), ask("sex", "pairwise"), ask("Treatment", variable = "Lsize")
  ),
  nested = model(
    "produc", "log(gsp) ~ factor(region) + state + log(emp) + (1 | year)",
    ask("region"), ask("region", "reference")
  )
)

answer <- function(asked, fit) {
  common <- list(fit, asked$by, lmer.df = "satterthwaite")
  found <- if (is.null(asked$variable)) {
    do.call(emmeans, common)
  } else {
    do.call(emtrends, c(common, var = asked$variable, delta.var = 1e-7))
  }
  if (!is.null(asked$contrast)) {
    names <- c(pairwise = "revpairwise", reference = "trt.vs.ctrl", poly = "poly")
    found <- contrast(found, if (is.list(asked$contrast)) asked$contrast else names[[asked$contrast]])
  }
  table <- summary(found, infer = TRUE, adjust = if (is.null(asked$adjust)) "none" else asked$adjust)
  first <- match("SE", names(table)) - 1
  figures <- lapply(table[first + c(0:4, 6)], I)
  names(figures) <- c("estimate", "std_error", "df_denom", "lower", "upper", "pvalue")
  list(asked = Filter(Negate(is.null), asked), figures = figures)
}

results <- lapply(cases, function(spec) {
  panel <- read_panel(spec$data)
  if (spec$thinned) panel <- panel[seq_len(nrow(panel)) %% 7 != 0, ]
  control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12))
  fit <- suppressMessages(do.call(lmer, list(as.formula(spec$formula), panel, control = control)))
  tables <- list()
  for (type in if (spec$data != "produc") 2:3) {
    for (ddf in c("Satterthwaite", "Kenward-Roger")) {
      table <- anova(fit, type = type, ddf = ddf)
      tables[[length(tables) + 1]] <- list(
        type = type, calibration = sub("-", "_", tolower(ddf)), terms = rownames(table),
        stat = table[["F value"]], df = table$NumDF, df_denom = table$DenDF
      )
    }
  }
  c(spec[1:3], list(tables = tables, answers = lapply(spec$asked, answer, fit)))
})
save_cases(results, "anova", c("lme4", "emmeans", "lmerTest", "pbkrtest"))
