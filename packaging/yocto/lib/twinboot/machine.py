"""Which of twinboot's programs suit a machine."""

import re

import twinboot


def goarch(arch: str) -> str:
    """Returns the GOARCH for a TARGET_ARCH."""
    names = {"x86_64": "amd64", "aarch64": "arm64", "arm": "arm", "riscv64": "riscv64"}
    if arch not in names:
        raise twinboot.Refusal("twinboot does not run on %s, only on little-endian %s" % (arch, ", ".join(names)))
    return names[arch]


def goarm(tune_features: str) -> str:
    """Returns the GOARM for the TUNE_FEATURES of a 32-bit ARM machine."""
    features = tune_features.split()
    if any(re.fullmatch(r"armv7(a|ve)|armv[89](-\d+)?a|cortexa\d.*", f) for f in features):
        version = "7"
    elif "armv6" in features:
        version = "6"
    else:
        raise twinboot.Refusal("this layer needs ARMv6, ARMv7-A or later, and TUNE_FEATURES is \"%s\"" % " ".join(features))
    has_unit = "callconvention-hard" in features or any(f.startswith(("vfp", "neon", "simd")) for f in features)
    return version if has_unit else version + ",softfloat"
