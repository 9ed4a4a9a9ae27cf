"""The cubic form: filtered maps, β, its gradient and the linear term."""
