from jaxsynth.synthesis.kernels import Kernels


def test_a_solver_for_stragglers_is_compiled_only_for_many_of_them_or_many_members():
    assert not Kernels.choose("jax", 500, 0).for_stragglers(500).compiled
    assert Kernels.choose("jax", 500, 100).for_stragglers(500).compiled
    assert Kernels.choose("auto", 10**7, 0).for_stragglers(10**7).compiled
    assert not Kernels.choose("numpy", 10**7, 100).for_stragglers(10**7).compiled
