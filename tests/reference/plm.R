# Write plm.json: the regression form of the Hausman test, one-way.
suppressMessages(library(plm))
source("common.R")

cases <- list(
  grunfeld = case("grunfeld", grunfeld, "firm", "year", "entity"),
  grunfeld_1940 = case("grunfeld_1940", grunfeld, "firm", "year", "entity"),
  empluk = case("empluk", empluk, "firm", "year", "entity")
)
covariances <- list(
  classical = vcov,
  clustered = vcovHC, # Arellano's, by entity, with no small-sample factor
  clustered_sss = function(x) vcovHC(x, type = "sss") # times G/(G-1) * (n-1)/(n-k), as in Stata
)

# The same regression at any variances: quasi-demeaned y on quasi-demeaned X and demeaned X.
# phtest always takes Swamy-Arora variances, whatever `random.method` it is given, and puts a plain
# constant where GLS has the quasi-demeaned one, 1 - theta_i. That matters on unbalanced panels.
auxiliary <- function(spec, entity, resid) {
  panel <- read_panel(spec$data)
  frame <- model.frame(as.formula(spec$formula), panel)
  id <- panel[[spec$entity]]
  theta <- 1 - sqrt(resid / (resid + entity * ave(id, id, FUN = length)))
  y <- model.response(frame) - theta * ave(model.response(frame), id)
  X <- model.matrix(terms(frame), frame)[, -1]
  means <- apply(X, 2, ave, id)
  tested <- 1 + ncol(X) + seq_len(ncol(X))

  tests <- function(constant) {
    fit <- lm(y ~ 0 + cbind(constant, X - theta * means, X - means))
    b <- coef(fit)[tested]
    wald <- function(covariance) {
      stat <- drop(b %*% solve(covariance[tested, tested], b))
      list(stat = stat, pval = pchisq(stat, length(b), lower.tail = FALSE), df = length(b))
    }
    list(
      classical = wald(vcov(fit)),
      clustered = wald(sandwich::vcovCL(fit, id, type = "HC0", cadjust = FALSE)),
      clustered_sss = wald(sandwich::vcovCL(fit, id, type = "HC1"))
    )
  }
  list(
    variance_components = list(sigma2_entity = entity, sigma2_resid = resid),
    plain_constant = tests(1), gls_constant = tests(1 - theta)
  )
}

results <- lapply(cases, function(spec) {
  # phtest cannot parse terms such as log(wage), so give it computed columns with plain names.
  raw <- read_panel(spec$data)
  index <- c(spec$entity, spec$time)
  columns <- data.frame(model.frame(as.formula(spec$formula), raw))
  formula <- reformulate(names(columns)[-1], names(columns)[1])
  panel <- pdata.frame(cbind(raw[index], columns), index)
  spec$phtest <- lapply(covariances, function(covariance) {
    test <- phtest(formula, panel, method = "aux", vcov = covariance)
    list(stat = unname(test$statistic), pval = test$p.value, df = unname(test$parameter))
  })
  for (method in c("swar", "amemiya", "walhus", "nerlove")) {
    sigma2 <- ercomp(formula, panel, method = method)$sigma2
    spec$auxiliary[[method]] <- auxiliary(spec, sigma2[["id"]], sigma2[["idios"]])
  }
  for (method in c("ml", "reml")) {
    fit <- fit_lmer(spec, method == "reml")
    spec$auxiliary[[method]] <- auxiliary(spec, lme4::VarCorr(fit)[[1]][1], sigma(fit)^2)
  }
  stopifnot(all.equal(spec$phtest, spec$auxiliary$swar$plain_constant))
  spec
})
save_cases(results, "plm", c("plm", "lme4", "sandwich"))
