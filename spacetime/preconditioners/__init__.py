"""Approximate inverses of Ŝ = Ĵ M_u⁻¹ Ĵᵀ, where Ĵ = J + (Δt/√ω) M is a time stepper itself."""
