"""The error of the cost: estimating it, and choosing a mesh that meets a target."""
