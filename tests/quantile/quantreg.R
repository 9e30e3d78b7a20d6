# Writes quantreg.json from quantreg.csv: Rscript quantreg.R, in this folder.
library(quantreg)
data <- read.csv("quantreg.csv")
lines <- c()
for (weights in c("one", "w")) for (se in c("iid", "nid", "ker")) {
  data$wt <- if (weights == "w") data$w else 1
  for (tau in c(0.02, 0.25, 0.5, 0.9)) {
    errors <- summary(rq(y ~ x + z, tau, data, weights = wt), se = se)$coefficients[, 2]
    lines <- c(lines, sprintf('"%s %s %s": [%s]', weights, se, tau, toString(signif(errors, 8))))
  }
}
test <- anova(rq(y ~ x + z, c(0.25, 0.5, 0.9), data))
lines <- c(lines, sprintf('"anova F": %.8g', test$table$Tn))
writeLines(c("{", paste(lines, collapse = ",\n"), "}"), "quantreg.json")
