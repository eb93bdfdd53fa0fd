"""Two coherent sources closer than a beamwidth, then a real receiver: torchdoa needs no tuning."""

import torchdoa as td
from torchdoa.robust import remarks

array = td.ULA(8)
scene = td.simulate(array, [10, 20], snapshots=50, snr_db=10, correlation=0.99, seed=0)
found = td.estimate(scene.data, array)
music = td.MUSIC(array)(scene.data, num_sources=2)

print(f"Found {found.count} sources. Angles in degrees:")
print(f"{'true':>8}{'torchdoa':>18}{'MUSIC, told 2':>16}")
rows = zip(scene.angles, found.angles, found.standard_errors, music.angles, strict=False)
for true, angle, error, rival in rows:
    print(f"{true:8.2f}{angle:10.2f} +- {error:.2f}{rival:16.2f}")

ax = td.plots.spectrum(music, label="MUSIC, told 2 sources", dynamic_range_db=15)
td.plots.spectrum(found, scene.angles, label="td.estimate", dynamic_range_db=15, ax=ax)
ax.figure.savefig("spectrum.png", dpi=150)
print("Saved spectrum.png")

faults = td.Faults(gain=0.1, phase=10, noise_floor_db=3, failed=1, dc_offset=1)
rough = td.simulate(array, [-25, 15], snapshots=2000, snr_db=10, faults=faults, seed=0)
found = td.estimate(rough.data, array)
print("\nA rough array, with errors of gain and phase, a failed sensor and a DC offset.")
print(f"MUSIC counts {td.MUSIC(array)(rough.data).count} sources, and torchdoa {found.count}:")
for true, angle, error in zip(rough.angles, found.angles, found.standard_errors, strict=False):
    print(f"{true:8.2f}{angle:10.2f} +- {error:.2f}")
print(*(f"Note: {remark}" for remark in remarks(found)), sep="\n")
