from concurrent.futures import ThreadPoolExecutor

from launch import needs_dolfinx, run_script

pytestmark = needs_dolfinx

SCRIPT = """
    from mpi4py import MPI
    import dolfinx, ufl
    from ddprec.runtime.forms import compile_form

    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    (form,) = compile_form([ufl.SpatialCoordinate(mesh)[0] * ufl.dx])
    assert abs(mesh.comm.allreduce(dolfinx.fem.assemble_scalar(form)) - 0.5) < 1e-14
"""


def test_jobs_race_for_a_cold_cache_and_outlive_what_a_kill_left(tmp_path):
    env = {"XDG_CACHE_HOME": str(tmp_path)}
    with ThreadPoolExecutor() as pool:
        list(pool.map(lambda ranks: run_script(SCRIPT, ranks, env=env), (2, 1)))
    (folder,) = (tmp_path / "fenics").iterdir()
    (source,) = folder.glob("*.c")
    # FFCx's lock is a source file without its ".cached" mark.
    (tmp_path / "fenics" / source.name).touch()
    source.with_suffix(".c.cached").unlink()
    run_script(SCRIPT, 2, env=env)
    assert source.with_suffix(".c.cached").exists()


def test_a_cache_that_cannot_be_written(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "scratch").mkdir()
    env = {"XDG_CACHE_HOME": str(tmp_path / "file" / "cache"), "TMPDIR": str(tmp_path / "scratch")}
    run_script(SCRIPT, 2, env=env)
    assert not [*(tmp_path / "scratch").glob("ddprec-*")]


def test_the_users_h5py_works_after_an_assembly_through_petsc(tmp_path):
    script = f"""
        from mpi4py import MPI
        from elliptic.linear.square import UnitSquare

        with UnitSquare(2, MPI.COMM_WORLD) as square:
            square.mass()
        import h5py

        with h5py.File({str(tmp_path / "data.h5")!r}, "w") as file:
            file["data"] = [1.5, 2.0]
            print(file["data"][()].sum())
    """
    assert float(run_script(script)) == 3.5


def test_a_tag_is_named_only_if_no_rank_has_it():
    script = """
        import re, warnings
        from mpi4py import MPI
        import numpy as np, pytest, ufl
        from dolfinx import mesh
        from ddprec.runtime.forms import require_marked

        square = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)

        def tagged(dimension, **regions):
            found = [mesh.locate_entities(square, dimension, rule) for rule in regions.values()]
            entities, values = np.concatenate(found), np.repeat([1, 2], [*map(len, found)])
            order = entities.argsort()
            return mesh.meshtags(square, dimension, entities[order], values[order].astype("i4"))

        def named(*measures):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                require_marked("load", sum(1 * measure(domain=square) for measure in measures))
            return [re.search("load has a term on (.*?),", str(w.message))[1] for w in caught]

        corner = lambda x: x[0] + x[1] < 0.3
        cells = tagged(2, corner=lambda x: np.maximum(x[0], x[1]) < 0.3, none=lambda x: x[0] > 2)
        facets = tagged(
            1, outer=lambda x: corner(x) & (x[0] < 0.01), inner=lambda x: np.isclose(x[0], 0.5)
        )
        dx = ufl.dx(subdomain_data=cells)
        ds, dS = ufl.ds(subdomain_data=facets), ufl.dS(subdomain_data=facets)
        assert named(dx, dx(1), ds(1), dS(2)) == []
        assert named(dx((1, 2, 7))) == ["dx(2)", "dx(7)"]
        assert named(ds((1, 2)), dS((1, 2))) == ["ds(2)", "dS(1)"]
        assert named(ufl.ds(1)) == ["ds(1)"]
        listed = [(1, np.arange(square.comm.rank, dtype="i4")), (2, np.empty(0, "i4"))]
        assert named(ufl.dx((1, 2), subdomain_data=listed)) == ["dx(2)"]
        with pytest.raises(ValueError, match="ds in load needs tags on entities of dimension 1"):
            named(ufl.ds(1, subdomain_data=cells))
    """
    run_script(script, 2)
