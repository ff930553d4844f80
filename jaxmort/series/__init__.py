"""Time series with exact likelihoods: random walks, ARIMA and ARFIMA."""
