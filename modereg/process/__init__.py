"""The quantile process: joint estimation and inference at several quantiles. Private."""
