"""Print the tables of docs/benchmarks.md: all of them, or those named on the command line."""

import argparse
import os
import platform
import subprocess
import sys
from pathlib import Path

import torch

NAMES = [
    "tuned_peers",
    "efficiency",
    "optimum_verdicts",
    "optimize_overhead",
    "log_bands",
    "tape",
    "loops",
    "estimator_overhead",
    "shared_draws",
    "workers",
    "jumps",
    "discrete_latents",
    "hard_networks",
    "sensitivities",
    "gradient_check",
    "calibration",
    "fitted_inputs",
    "simopt_gaps",
    "simopt_plans",
    "bbob_noisy",
    "minimum_verdicts",
    "verdicts",
    "error_rates",
    "minimize_rules",
    "minimize_scaling",
    "networks",
    "frameworks",
    "optimizer_step",
    "untuned_gain",
    "diagnosis",
    "coverage",
    "zeroth_order",
    "lora_rates",
    "agent",
    "dispatching",
    "policy_search",
    "trainings",
    "roots",
    "root_verdicts",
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
