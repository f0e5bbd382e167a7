from launch import needs_dolfinx, run_script

pytestmark = needs_dolfinx


def test_all_solvers_on_two_ranks_agree_with_one():
    run_script(
        """
        from homotopy_cases import *
        from elliptic.homotopy import SOLVERS
        from pytest import approx

        for dim, n in [(2, 40), (3, 12)]:
            result = solve(benchmark(dim), benchmark_meshes(dim, n))
            assert (result.objective, result.active) == approx(REFERENCE[dim, n], rel=1e-6)
            assert result.history[-1].method == "descent"
            assert len(result.state.x.array) < 0.7 * (n + 1) ** dim
        nested = solve(benchmark(3), [*benchmark_meshes(3, 6), *benchmark_meshes(3, 12)])
        assert (nested.objective, nested.active) == approx(REFERENCE[3, 12], rel=1e-6)
        assert (nested.history[-1].level, nested.history[-1].method) == (1, "descent")
        mild = benchmark(a=0.2, b=1, gamma=1e-5)
        expected = solve(mild, square(5, mpi().COMM_SELF))
        for solver in SOLVERS:
            result = solve(mild, square(5), solver=solver)
            assert result.objective == approx(expected.objective)
            assert result.active == expected.active
        refined = [
            solve(cubic(bump), square(7, comm), refinements=2).objective
            for comm in (None, mpi().COMM_SELF)
        ]
        assert refined[0] == approx(refined[1])
        """,
        2,
        timeout=300,
    )


def test_a_fault_or_a_difference_on_one_rank_is_raised_on_both(tmp_path):
    run_script(
        """
        from homotopy_cases import *
        from pytest import approx, raises

        mesh, rank = square(4), mpi().COMM_WORLD.rank

        def failing(function):
            def call(*arguments):
                value = function(*arguments)
                if rank == 1:
                    raise OSError("the disk is gone")
                return value
            return call

        good = cubic(bump)
        for problem, options in [
            (cubic(failing(bump)), {}),
            (cubic(bump, source=failing(bump)), {}),
            (replace(good, objective=failing(good.objective)), {}),
            (replace(good, control_bounds=(-1, failing(bump))), {}),
            (replace(good, boundary_value=failing(bump)), {}),
            (replace(good, dirichlet=failing(lambda x: x[0] < 2)), {}),
            (good, {"monitor": failing(repr)}),
        ]:
            with raises(OSError, match="the disk is gone"):
                solve(problem, mesh, **options)

        if rank == 0:
            open("damaged.npz", "w").close()
        for cause, problem, options in [
            ("crossed", cubic(bump, control_bounds=(lambda x: x[0] * 0 + 2 * rank, 1)), {}),
            ("not finite", cubic(lambda x: bump(x) * [1, np.nan][rank]), {}),
            ("damaged", good, {"checkpoint": "damaged.npz"}),
            ("tolerance must be", good, {"tolerance": 1e-5 - rank}),
            ("solver differs", good, {"solver": ["auto", "direct"][rank]}),
            ("max_iterations differs", good, {"max_iterations": 9 + rank}),
            ("checkpoint differs", good, {"checkpoint": ["a.npz", None][rank]}),
            ("control_bounds differs", cubic(bump, control_bounds=(0, 1 + rank)), {}),
            ("equation differs", cubic(bump, gamma=1.0 + rank), {}),
        ]:
            with raises(ValueError, match=cause):
                solve(problem, mesh, **options)
        with raises(TypeError, match="DOLFINx mesh"):
            solve(good, [[mesh], [None, mesh]][rank])
        with raises(ValueError, match="n differs"):
            square(4 + rank)
        own = square(4, mpi().COMM_SELF)
        with raises(ValueError, match="same ranks"):
            solve(good, [own, mesh])
        assert solve(good, mesh).objective == approx(solve(good, own).objective)
        """,
        2,
        cwd=tmp_path,
    )


def test_sub_communicators_and_more_ranks_than_cells(tmp_path):
    run_script(
        """
        from homotopy_cases import *
        from pytest import approx

        world = mpi().COMM_WORLD
        part = world.Split(world.rank // 2)
        n = 9 if part.size == 2 else 5
        assert solve(benchmark(), square(n, part)).objective == approx(alone(n).objective)

        problem = cubic(lambda x: 1 + x[0], dirichlet=lambda x: x[0] < 0.1)
        for solver, refinements in [("auto", 0), ("auto", 1), ("direct", 0)]:
            options = {"solver": solver, "refinements": refinements}
            expected = solve(problem, square(1, mpi().COMM_SELF), **options)
            for _ in range(2):
                path = f"{solver}{refinements}.npz"
                result = solve(problem, square(1), checkpoint=path, **options)
                assert result.objective == approx(expected.objective)
        result.save("two-cells.vtu")
        """,
        3,
        cwd=tmp_path,
        timeout=300,
    )


def test_repeated_solves_leak_neither_communicators_nor_memory():
    """All but a few communicators are taken first, so that a leak of one a solve would show."""
    run_script(
        """
        import gc, psutil
        from homotopy_cases import *

        MPI, hoard = mpi(), []
        try:
            while len(hoard) < 70_000:
                hoard.append(MPI.COMM_WORLD.Dup())
        except MPI.Exception:
            pass
        for _ in range(60):
            hoard.pop().Free()
        gc.disable()
        sizes = []
        for _ in range(80):
            solve(benchmark(a=1, b=1), square(3))
            gc.collect(1)
            sizes.append(psutil.Process().memory_info().rss)
        assert sizes[-1] - sizes[29] < 2e6, np.diff(sizes)
        for comm in hoard:
            comm.Free()
        """,
        2,
        timeout=300,
    )
