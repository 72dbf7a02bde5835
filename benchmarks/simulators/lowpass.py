"""ngspice: a tenth-order Butterworth filter of five Sallen-Key stages, built from loose parts."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np

from .laws import log_uniform, normal

STAGES, CORNER_HZ, OHMS = 5, 1e4, 1e4
QUALITIES = 1 / (2 * np.cos(np.pi * (2 * np.arange(STAGES) + 1) / (4 * STAGES)))
FARADS = 1 / (2 * np.pi * CORNER_HZ * OHMS)


def parts_of(stage, quality):
    """Resistors scatter by 2%, and capacitors by 5%."""
    feedback, shunt = 2 * quality * FARADS, FARADS / (2 * quality)
    return {
        f"first{stage}_ohm": normal(OHMS, 0.02 * OHMS),
        f"second{stage}_ohm": normal(OHMS, 0.02 * OHMS),
        f"feedback{stage}_F": normal(feedback, 0.05 * feedback),
        f"shunt{stage}_F": normal(shunt, 0.05 * shunt),
        f"bandwidth{stage}_Hz": log_uniform(3e5, 3e6),
    }


INPUTS = {name: law for k, q in enumerate(QUALITIES) for name, law in parts_of(k, q).items()}
OUTPUTS = ["corner_Hz", "passband_ripple_dB", "peak_delay_s"]
POOL_SIZE = 1024
PASSBAND_HZ = 8e3

# The amplifier has one pole: a unit transconductance into a capacitor, and then a buffer.
STAGE = """ra{k} n{k} a{k} {first}
rb{k} a{k} b{k} {second}
ca{k} a{k} n{next} {feedback}
cb{k} b{k} 0 {shunt}
g{k} 0 p{k} b{k} n{next} 1
rp{k} p{k} 0 1e5
cp{k} p{k} 0 {pole}
e{k} n{next} 0 p{k} 0 1
"""
NETLIST = """Low-pass filter
vin n0 0 dc 0 ac 1
{stages}.control
set num_threads=1
ac lin 200 100 20k
wrdata response.txt v(n{last})
quit
.endc
.end
"""


def simulate(x):
    stages = ""
    for k, (first, second, feedback, shunt, bandwidth) in enumerate(np.reshape(x, (STAGES, -1))):
        parts = {"first": first, "second": second, "feedback": feedback, "shunt": shunt}
        stages += STAGE.format(k=k, next=k + 1, pole=1 / (2 * np.pi * bandwidth), **parts)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "filter.cir").write_text(NETLIST.format(stages=stages, last=STAGES))
        subprocess.run(["ngspice", "-b", "filter.cir"], cwd=folder, capture_output=True, check=True)
        frequency, real, imaginary = np.loadtxt(folder / "response.txt").T
    gain = 20 * np.log10(np.hypot(real, imaginary))
    delay = -np.gradient(np.unwrap(np.arctan2(imaginary, real)), 2 * np.pi * frequency)
    crossing = np.argmax(gain < -3) - np.array([0, 1])
    corner = np.interp(-3, gain[crossing], frequency[crossing])
    return np.array([corner, np.ptp(gain[frequency <= PASSBAND_HZ]), delay.max()])
