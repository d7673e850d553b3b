import pytest
import torch

import torchsa as sa
from tests.problems import leaf


@pytest.mark.parametrize("sparse", [True, False])
def test_each_entry_runs_its_own_robbins_monro(sparse):
    options = {"lr": 0.3, "power": 0.7, "offset": 1, "momentum": 0.5, "weight_decay": 0.1}
    table, entries = leaf([1.0, 2.0, 3.0]), [leaf(value) for value in (1.0, 2.0, 3.0)]
    optimizer = sa.AsynchronousSA([table], **options)
    twins = [sa.RobbinsMonro([entry], **options) for entry in entries]
    for place in (0, 0, 1, 0, 1, 0):
        entries[place].grad = torch.randn(())
        grad = torch.eye(3)[place] * entries[place].grad
        table.grad = grad.to_sparse() if sparse else grad
        optimizer.step(), twins[place].step()
    torch.testing.assert_close(table, torch.stack(entries))
    assert optimizer.state[table]["visits"].tolist() == [4, 2, 0]


@pytest.mark.parametrize(
    "options", [{"scaling": "rms"}, {"average": "bather"}, {"constraint": sa.Simplex()}]
)
def test_options_that_conflict_are_named(options):
    with pytest.raises(ValueError, match=f"Invalid {next(iter(options))}="):
        sa.AsynchronousSA([{"params": [leaf([0.5, 0.5])], **options}], lr=0.1)
