# Write gmm.json: plm's difference GMM for the model of docs/dynamic.md.
suppressMessages(library(plm))
source("common.R")

labour <- pgmm(
  log(emp) ~ lag(log(emp), 1:2) + lag(log(wage), 0:1) + log(capital) + lag(log(output), 0:1) |
    lag(log(emp), 2:99),
  read_panel("empluk"), effect = "twoways", model = "twosteps"
)
shown <- function(fit, count) {
  list(params = unname(coef(fit)[1:count]), std_errors = unname(sqrt(diag(vcovHC(fit)))[1:count]))
}
save_cases(list(empluk = shown(labour, 7)), "gmm", "plm")
