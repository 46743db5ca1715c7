# Write margins.json: marginal means, contrasts and slopes by emmeans, of lme4's REML fits.
suppressMessages({
  library(emmeans)
  library(lmerTest)
  library(splines)
})
source("common.R")
emm_options(pbkrtest.limit = 1e4, lmerTest.limit = 1e4, msg.interaction = FALSE)

# A question has the arguments of ecpanel's method. emmeans averages over a grid and not over rows,
# so each column in `over` keeps all its values, and they are weighted by their frequencies.
means <- function(by, at = NULL, contrast = NULL, adjust = NULL, over = NULL) as.list(environment())
slope <- function(variable, by = NULL, at = NULL, over = NULL) as.list(environment())
model <- function(data, formula, df, ...) list(data = data, formula = formula, df = df, asked = list(...))

cases <- list(
  wages = model(
    "wages", "lwage ~ exp + I(exp**2) + ed * wks + (1 | id)", "asymptotic",
    means("ed", list(ed = c(8, 12, 16)), over = "exp"),
    slope("exp", over = "exp"),
    slope("exp", "exp", list(exp = c(5, 20, 40))),
    slope("ed", "wks", list(wks = c(30, 50)))
  ),
  produc = model(
    "produc", "log(gsp) ~ log(pcap) + unemp + factor(region) + (1 | state) + (1 | year)", "kenward-roger",
    means("region", list(pcap = 20000)),
    means("region", list(pcap = 20000), "pairwise", "tukey"),
    means("region", list(pcap = 20000), "reference", "bonferroni"),
    slope("pcap", "pcap", list(pcap = c(5000, 50000)))
  ),
  # In dollars, ndi would dwarf the spline, whose weights emmeans then rounds to 0 in a variance.
  cigar = model(
    "cigar", "log(sales) ~ bs(price, df = 5) + I(ndi/1000) * pimin + (1 | state) + (1 | year)", "asymptotic",
    means("price", list(price = c(30, 60, 150), ndi = 8000)),
    slope("price", "price", list(price = c(30, 60, 150))),
    slope("ndi")
  ),
  empluk = model(
    "empluk", "log(emp) ~ log(wage) * factor(sector) + capital + (1 | firm)", "asymptotic",
    means("sector", list(wage = 25)),
    slope("wage", "sector", list(wage = 25))
  ),
  rice = model(
    "rice_farms", "log(goutput) ~ varieties * status + size + (1 | id) + (1 | season)", "asymptotic",
    means("varieties"),
    means("varieties", contrast = "reference"),
    means(c("varieties", "status"))
  ),
  sleepstudy = model(
    "sleepstudy", "Reaction ~ poly(Days, 2) + (1 + Days | Subject)", "satterthwaite",
    means("Days", list(Days = c(0, 4, 9))),
    slope("Days", over = "Days")
  )
)

answer <- function(asked, fit, panel, df) {
  common <- list(
    fit, if (is.null(asked$by)) ~1 else asked$by,
    at = as.list(asked$at), data = panel, lmer.df = df, weights = "proportional",
    cov.keep = as.character(asked$over)
  )
  if (is.null(asked$variable)) {
    found <- do.call(emmeans, common)
  } else { # emtrends takes a forward difference
    step <- 1e-7 * sd(panel[[asked$variable]])
    found <- do.call(emtrends, c(common, var = asked$variable, delta.var = step))
  }
  if (!is.null(asked$contrast)) {
    found <- contrast(found, c(pairwise = "revpairwise", reference = "trt.vs.ctrl")[[asked$contrast]])
  }
  table <- summary(found, infer = TRUE, adjust = if (is.null(asked$adjust)) "none" else asked$adjust)
  first <- match("SE", names(table)) - 1
  figures <- lapply(table[first + c(0:4, 6)], I)
  names(figures) <- c("estimate", "std_error", "df_denom", "lower", "upper", "pvalue")
  keys <- lapply(table[seq_len(first - 1)], function(key) I(as.character(key)))
  list(asked = Filter(Negate(is.null), asked[names(asked) != "over"]), keys = keys, figures = figures)
}

results <- lapply(cases, function(spec) {
  panel <- read_panel(spec$data)
  control <- lmerControl(
    optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12), check.scaleX = "ignore"
  )
  fit <- do.call(lmer, list(as.formula(spec$formula), panel, control = control))
  c(spec[1:3], list(answers = lapply(spec$asked, answer, fit, panel, spec$df)))
})
save_cases(results, "margins", c("lme4", "emmeans", "lmerTest", "pbkrtest"))
