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
