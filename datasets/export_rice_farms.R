# Write rice_farms.csv from plm's RiceFarms. Run in this folder: Rscript export_rice_farms.R
data("RiceFarms", package = "plm")

# The source has no time column; each farm's six rows are stored in season order.
season <- ave(RiceFarms$id, RiceFarms$id, FUN = seq_along)
rice <- cbind(RiceFarms["id"], season, RiceFarms[-1])

# The shortest text that reads back as the same double.
exact <- function(x) {
  text <- sprintf("%.15g", x)
  ifelse(as.numeric(text) == x, text, sprintf("%.17g", x))
}
doubles <- vapply(rice, is.double, logical(1))
rice[doubles] <- lapply(rice[doubles], exact)
write.csv(rice, "rice_farms.csv", row.names = FALSE, quote = FALSE)

stopifnot(identical(read.csv("rice_farms.csv")[names(which(doubles))], RiceFarms[names(which(doubles))]))
