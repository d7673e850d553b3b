"""Print the tables of docs/benchmarks.md: all of them, or those named on the command line."""

import argparse
import os
import platform
import subprocess
import sys
from pathlib import Path

import torch

NAMES = [
    "optimizer_step",
    "estimator_overhead",
    "tape",
    "loops",
    "shared_draws",
    "zeroth_order",
    "lora_rates",
    "networks",
    "frameworks",
    "diagnosis",
    "log_bands",
    "untuned_gain",
    "agent",
    "dispatching",
    "policy_search",
    "trainings",
    "discrete_latents",
    "jumps",
    "hard_networks",
    "sensitivities",
    "gradient_check",
    "efficiency",
    "tuned_peers",
    "optimum_verdicts",
    "optimize_overhead",
    "workers",
    "coverage",
    "error_rates",
    "simopt_gaps",
    "simopt_plans",
    "bbob_noisy",
    "verdicts",
    "minimum_verdicts",
    "minimize_rules",
    "minimize_scaling",
    "roots",
    "root_verdicts",
    "calibration",
    "fitted_inputs",
    "risk_optima",
    "risk_speed",
    "districts",
    "papers",
    "growth",
]


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", metavar="name", help=", ".join(NAMES))
names = parser.parse_args().names or NAMES
if unknown := sorted(set(names) - set(NAMES)):
    parser.error(f"unknown {unknown}; choose from {', '.join(NAMES)}")
print(
    f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}, "
    f"torch {torch.__version__}. Nothing runs on a GPU.",
    flush=True,
)
for name in names:
    # One at a time and each in a fresh process, so that none inherits another's memory or threads.
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
