"""Approximate inverses of Ŝ = Ĵ M_u⁻¹ Ĵᵀ, where Ĵ = J + Δt σ M is a time stepper, and σ ≈ 1/√ω."""
