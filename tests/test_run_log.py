"""The log that `Monitor` and the front doors share, as TensorBoard itself reads it."""

import errno
import html
import re
from unittest import mock

import pytest
from tensorboard import context, plugin_util
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.plugins import base_plugin
from tensorboard.plugins.custom_scalar.custom_scalars_plugin import CustomScalarsPlugin
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard import SummaryWriter

from tests.events import read_curves, read_texts
from torchsa.running.run_log import RunLog, open_log

dying_thread = pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")


def served_layout(folder):
    runs = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(folder)).Reload()
    provider = data_provider.MultiplexerDataProvider(runs, str(folder))
    board = base_plugin.TBContext(logdir=str(folder), data_provider=provider)
    return str(CustomScalarsPlugin(board).layout_impl(context.RequestContext(), ""))


def refuse(*_):
    raise OSError(errno.ENOSPC, "No space left on device")


def test_every_run_in_a_folder_keeps_its_charts_even_after_a_strangers(tmp_path):
    with SummaryWriter(tmp_path / "a") as writer:
        writer.add_custom_scalars({"Mine": {"all": ["Multiline", ["mine"]]}})
    tags = ["objective", "residual", "parameters/stock", "parameters/price", "gradient/norm"]
    for place, tag in enumerate(tags):
        log = open_log(tmp_path / f"run {place}")
        log.write({tag: 1.0, "gradient/cosine": 0.0}, 1)
        log.close()
    layout = served_layout(tmp_path)
    assert all(f"^{tag}" in layout for tag in tags) and "mine" in layout


@pytest.mark.parametrize("is_owned", [True, False])
def test_the_iterate_and_the_average_are_runs_of_their_own(tmp_path, is_owned):
    log = open_log(tmp_path) if is_owned else RunLog(SummaryWriter(tmp_path), is_owned=False)
    log.write({"parameters/x": [1.0, 5.0], "average/x": [2.0, 5.0]}, 1)
    log.write({"validation/iterate": 4.0, "validation/average": 3.0}, 2)
    log.close()
    log.writer.close()
    for side, x, loss in (("iterate", 1, 4), ("average", 2, 3)):
        expected = {"compare/parameters/x/0": {1: x}, "compare/validation": {2: loss}}
        assert read_curves(tmp_path / side) == expected
    assert all(tag in served_layout(tmp_path) for tag in (*expected, "^parameters/x/1"))


def test_text_is_no_markup(tmp_path):
    lines = ["# <b>a</b> *b* &amp;", "```", "![c](d.png) [e](f) </p><img src=g>", "|h|", "|-|"]
    log = open_log(tmp_path)
    log.text("note", "\n".join(lines), 3)
    log.close()
    page = plugin_util.markdown_to_safe_html(read_texts(tmp_path, "note")[3])
    assert set(re.findall(r"</?(\w+)", page)) == {"p"}
    assert [html.unescape(line) for line in re.findall("<p>(.*?)</p>", page)] == lines


@dying_thread
@pytest.mark.parametrize("is_owned", [True, False])
@pytest.mark.parametrize("writes", [1, 100])
def test_a_disk_that_fills_gives_one_warning(tmp_path, monkeypatch, is_owned, writes):
    log = open_log(tmp_path) if is_owned else RunLog(SummaryWriter(tmp_path), is_owned=False)
    monkeypatch.setattr(RecordWriter, "write", refuse)
    with pytest.warns(UserWarning, match="No space left") as caught:
        for step in range(writes):
            if is_owned:
                log.writer.add_scalar("mine", 1.0, step)
            log.write({"objective": 1.0}, step)
            log.text("note", "text", step)
        log.close()
    assert len(caught) == 1


@dying_thread
def test_a_disk_that_is_full_from_the_start_leaves_a_writer(tmp_path, monkeypatch):
    monkeypatch.setattr(RecordWriter, "write", refuse)
    with pytest.warns(UserWarning, match="No space left"):
        log = open_log(tmp_path)
    log.writer.add_text("mine", "text")
    log.write({"objective": 1.0}, 1)
    log.close()


def test_any_error_of_a_users_writer_ends_only_the_log():
    log = RunLog(mock.Mock(**{"add_scalar.side_effect": RuntimeError("offline")}), is_owned=False)
    with pytest.warns(UserWarning, match="offline"):
        log.write({"objective": 1.0}, 1)
    log.write({"objective": 1.0}, 2)
    assert log.writer.add_scalar.call_count == 1
