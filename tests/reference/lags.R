# Write lags.json: plm's lags, leads, differences and means on a panel with gaps.
suppressMessages(library(plm))
source("common.R")

# Twelve firms, less every seventh row, and with every eleventh wage missing.
rows <- subset(read_panel("empluk"), firm <= 12, c(firm, year, wage))
rows <- rows[seq_len(nrow(rows)) %% 7 != 3, ]
rows$wage[seq_len(nrow(rows)) %% 11 == 5] <- NA
wage <- pdata.frame(rows, index = c("firm", "year"))$wage

terms <- list(
  "lag(wage)" = lag(wage),
  "lag(wage, 2)" = lag(wage, 2),
  "lead(wage)" = lead(wage),
  "lead(wage, k=3)" = lead(wage, 3),
  "diff(wage)" = diff(wage),
  "diff(wage, 2)" = diff(wage, 2),
  "diff(log(wage))" = diff(log(wage)),
  "lag(diff(wage))" = lag(diff(wage)),
  "diff(diff(wage))" = diff(diff(wage)),
  "entity_mean(wage)" = Between(wage, na.rm = TRUE),
  "time_mean(wage)" = Between(wage, effect = "time", na.rm = TRUE)
)
save_cases(list(rows = as.list(rows), terms = lapply(terms, as.numeric)), "lags", "plm")
