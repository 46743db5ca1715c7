# Write the CSV files that the other scripts and the tests read.
from <- function(package, name) get(data(list = name, package = package, envir = environment()))
export <- function(frame, name) {
  write.csv(frame, paste0(name, ".csv"), row.names = FALSE, quote = FALSE)
}

export(from("plm", "Grunfeld"), "grunfeld")
export(subset(from("plm", "Grunfeld"), year >= 1940), "grunfeld_1940")
export(from("plm", "Produc"), "produc")
export(from("lme4", "Pastes"), "pastes")
export(from("plm", "EmplUK"), "empluk")
export(from("plm", "Cigar"), "cigar")
export(from("plm", "Gasoline"), "gasoline")
wages <- from("plm", "Wages")[c("lwage", "exp", "wks", "ed")]
export(cbind(id = rep(1:595, each = 7), year = 1976:1982, wages), "wages")
export(from("lme4", "Penicillin"), "penicillin")
export(
  transform(from("lme4", "Dyestuff2"), position = ave(Yield, Batch, FUN = seq_along)), "dyestuff2"
)
export(from("lme4", "sleepstudy"), "sleepstudy")
export(transform(from("datasets", "Orange"), a = age / 365), "orange")
export(from("datasets", "Loblolly"), "loblolly")
for (name in c("Orthodont", "Oats", "Milk", "RatPupWeight")) {
  export(as.data.frame(from("nlme", name)), tolower(name))
}
crime <- from("plm", "Crime")
logs <- grep("^l", names(crime), value = TRUE)
export(crime[c("county", "year", "region", "smsa", logs)], "crime")
months <- c(2, 3, 5, 8)
trial <- transform(from("HSAUR3", "BtheB"), patient = 1:100, baseline = bdi.pre)
trial <- reshape(trial, paste0("bdi.", months, "m"), "bdi", "month", "patient", times = months, direction = "long")
trial <- trial[order(trial$patient), c("patient", "month", "treatment", "drug", "baseline", "bdi")]
export(na.omit(trial), "btheb")

# One-way panels with a weak entity effect, so that the test of a zero variance is a close call.
weak_effect <- function(counts) {
  entity <- rep(seq_along(counts), counts)
  x <- rnorm(length(entity))
  y <- 1 + x + 0.4 * rnorm(length(counts))[entity] + rnorm(length(entity))
  data.frame(entity, time = sequence(counts), y = round(y, 4), x = round(x, 4))
}
# A p-value near 0 or 1 would check little, so draw until the F test's is moderate.
close_call <- function(counts) {
  repeat {
    panel <- weak_effect(counts)
    p <- anova(lm(y ~ x + factor(entity), panel))["factor(entity)", "Pr(>F)"]
    if (p > 0.02 && p < 0.08) return(panel)
  }
}
set.seed(1)
export(close_call(rep(5, 12)), "oneway_balanced")
export(close_call(rep(c(1, 2, 3, 5, 9), 3)), "oneway_unbalanced")
