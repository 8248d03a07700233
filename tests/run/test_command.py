"""An outside program as the simulator."""

import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pyomo.environ as pyo
import pytest

import pyrsm


def python(code, *arguments, **keywords):
    return pyrsm.Command([sys.executable, "-S", "-c", "import sys\n" + code, *arguments], **keywords)


def test_a_program_is_solved_like_the_function_that_it_computes():
    program = pyrsm.Command(["awk", 'BEGIN { printf "log\\n%.17g", ({0} - 1)^2 + ({1} - 2)^2 + {seed} % 7 }'])
    call = {"x0": [3, 4], "budget": 80, "seed": 1}
    function = pyrsm.minimize(lambda x, seed: (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + seed % 7, **call)
    assert pyrsm.minimize(program, **call).x == pytest.approx(function.x)
    assert function.x == pytest.approx([1, 2], abs=0.05)


def test_a_json_object_gives_the_outputs_and_integers_stay_whole():
    code = "print('starting'); print('{\\n \"cost\": %d,\\n \"wait\": %s\\n}' % (int(sys.argv[1]), sys.argv[2][7:]))"
    m = pyo.ConcreteModel()
    m.servers, m.rate = pyo.Var(within=pyo.Integers, initialize=3), pyo.Var(initialize=0.1)
    m.sim = pyrsm.Simulation(python(code, "{0}", "--rate={1}"), inputs=[m.servers, m.rate], outputs=["cost", "wait"])
    m.total = pyo.Objective(expr=m.sim.mean["cost"] + m.sim.mean["wait"])
    assert pyrsm.evaluate(m, replications=2).mean == 3.1


def test_no_shell_reads_the_arguments(tmp_path):
    nasty = f"$(touch {tmp_path / 'made'}); *"
    assert python("print(len(sys.argv[1]))", nasty, "{0}")(1.0) == len(nasty)
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize(
    ("program", "message"),
    [
        (python("sys.exit('no licence left')", "{0}"), "exit code 1. Its error output:\nno licence left"),
        (python("print('done')", "{0}"), r"but with \['done'\]"),
        (python("pass", "{0}"), "did not end its output with a number"),
        (pyrsm.Command(["./no-such-plant", "{0}"]), "cannot be started: No such file"),
    ],
)
def test_a_failure_shows_what_the_program_said(program, message):
    with pytest.raises(RuntimeError, match=message):
        pyrsm.minimize(program, [1])


@pytest.mark.slow
def test_a_timeout_ends_the_program_and_its_children(tmp_path):
    program = pyrsm.Command(
        ["sh", "-c", f"sleep 600 & echo $! > {tmp_path}/pid; echo stuck >&2; wait", "{0}"], timeout=1
    )
    with pytest.raises(RuntimeError, match=r"timeout of 1 seconds\. Its error output:\nstuck"):
        program(1.0)
    children = [p for p in psutil.process_iter() if p.pid == int((tmp_path / "pid").read_text())]
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(children, timeout=0.5)[1])


@pytest.mark.parametrize(("arguments", "message"), [(["p", "{0}"], r"lacks \{1\}"), (["p", "{0}{1}{2}"], r"for \{2\}")])
def test_placeholders_must_match_the_inputs(arguments, message):
    with pytest.raises(ValueError, match=message):
        pyrsm.minimize(pyrsm.Command(arguments), [1, 2])
    with pytest.raises(ValueError, match="list of strings"):
        pyrsm.Command(" ".join(arguments))


@pytest.mark.slow
def test_ctrl_c_ends_the_programs_that_threads_wait_for():
    program = pyrsm.Command(
        ["sh", "-c", f"case {{0}} in 3.0) echo 1;; *) kill -{signal.SIGINT.value} {os.getpid()}; sleep 900;; esac"]
    )
    with ThreadPoolExecutor(1) as threads:  # leaving it waits for its thread
        assert "Ctrl-C" in pyrsm.minimize(program, [3], executor=threads, seed=1).message


@pytest.mark.parametrize("script", ["yes", "yes >&2"])
def test_endless_output_is_refused(script, monkeypatch):
    monkeypatch.setattr("pyrsm.run.program.MOST_PRINTED", 10**6)
    with pytest.raises(RuntimeError, match="printed more than the limit of 1,000,000 bytes"):
        pyrsm.Command(["sh", "-c", script, "{0}"])(1)


def test_the_result_is_found_after_a_log_that_is_too_long_to_keep(monkeypatch):
    monkeypatch.setattr("pyrsm.run.program.MOST_KEPT", 1000)
    code = """print('{"step": 1}\\n' * 10**5 + '{\\n"cost": 2\\n}')"""
    assert python(code, "{0}")(1) == {"cost": 2}


@pytest.fixture
def folders(tmp_path, monkeypatch):
    """Where the runs' folders are made."""
    (tmp_path / "runs").mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "runs"))
    monkeypatch.chdir(tmp_path)
    return tmp_path / "runs"


def test_runs_that_use_the_same_file_names_go_on_side_by_side(folders, tmp_path):
    (tmp_path / "plant").write_text(
        "#!/bin/sh\nawk '{ printf \"%.17g\", ($1 - 2)^2 + $2 % 2 }' deck/in > out; echo 7\n"
    )
    (tmp_path / "plant").chmod(0o700)
    (tmp_path / "template").write_text("{0} {seed}")

    def read(folder):
        return float((folder / "out").read_text()) + float((folder / "stdout.txt").read_text())

    program = pyrsm.Command(["./plant"], files={"deck/in": "template"}, read=read)
    with ThreadPoolExecutor(4) as pool:
        result = pyrsm.minimize(program, [4], bounds=[(0, 5)], budget=60, seed=1, executor=pool)
    assert result.x == pytest.approx([2], abs=0.05)
    assert 7 <= result.fun <= 8.01
    assert not any(folders.iterdir())


@pytest.mark.parametrize(
    ("code", "read", "message"),
    [("sys.exit(3)", None, "exit code 3"), ("pass", lambda folder: (folder / "out").read_text(), "FileNotFoundError")],
)
def test_the_folder_of_a_failed_run_is_kept_and_named(folders, code, read, message):
    with pytest.raises(RuntimeError, match=message) as raised:
        pyrsm.minimize(python(f"print('began')\n{code}", files={"in": "speed = {0}"}, read=read), [1.5])
    (folder,) = folders.iterdir()
    assert str(folder) in str(raised.value)
    assert ((folder / "in").read_text(), (folder / "stdout.txt").read_text()) == ("speed = 1.5", "began\n")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_template_is_kept_to_the_byte_and_an_option_stays_text(folders, tmp_path, encoding):
    option, grid = r"{1} \1 \g<0> {seed} $(true) %s", b"\0{5}\xff"
    (tmp_path / "template").write_bytes("°C {x} {}\r\n{0} {1}\r\n".encode(encoding))
    (tmp_path / "grid").write_bytes(grid)
    files = {"in": tmp_path / "template", "grid": tmp_path / "grid"}
    program = python("pass", files=files, read=lambda folder: [(folder / name).read_bytes() for name in files])
    assert program(option, 2) == [f"°C {{x}} {{}}\r\n{option} 2\r\n".encode(encoding), grid]


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"files": {"../in": "{0}"}}, "within the run's own folder"),
        ({"files": {"in": "no-such-template"}}, "cannot be read: No such file"),
        ({"files": ["in"]}, "must be a dict"),
        ({"files": {"in": "{0} {1}"}}, r"has no input for \{1\}"),
        ({"read": "out"}, "must be a function"),
    ],
)
def test_a_mistake_in_files_or_read_is_refused_before_the_first_run(keywords, message):
    with pytest.raises(ValueError, match=message):
        pyrsm.minimize(python("sys.exit(1)", "{0}", **keywords), [1])
