"""The paper on plain arrays: the basis, α, β, the estimators and simulations."""
