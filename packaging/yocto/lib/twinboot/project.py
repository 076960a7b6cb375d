"""Reads twinboot.toml as far as BitBake needs it. twinboot checks the rest when it runs."""

from __future__ import annotations

import os
import re
from typing import Any

import twinboot


def read_toml(path: str) -> dict[str, Any]:
    try:
        import tomllib
    except ImportError:
        try:
            import tomli as tomllib
        except ImportError:
            raise twinboot.Refusal("reading %s needs Python 3.11, or the host's package python3-tomli" % path) from None
    try:
        with open(path, "rb") as file:
            return lower_keys(tomllib.load(file))
    except OSError as error:
        raise twinboot.Refusal("%s: %s: start a project with `twinboot init`" % (path, error.strerror)) from None
    except ValueError as error:
        raise twinboot.Refusal("%s: %s" % (path, error)) from None


def lower_keys(value: Any) -> Any:
    return {key.lower(): lower_keys(inner) for key, inner in value.items()} if isinstance(value, dict) else value


def merge(common: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    merged = dict(common)
    for key, value in own.items():
        both_tables = isinstance(value, dict) and isinstance(common.get(key), dict)
        merged[key] = merge(common[key], value) if both_tables else value
    return merged


def strings(value: Any) -> list[str]:
    """Returns every string in a value, however deep."""
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list):
        return [text for item in value for text in strings(item)]
    return [value] if isinstance(value, str) and value else []


def split_file(key: str, value: str) -> tuple[str, str, str]:
    """Cuts a setting into what is before its file's name, that name, and what is after it."""
    name, is_named, file = value.partition("=")
    if key == "loaders" and is_named and "/" not in name:
        return name + "=", file, ""
    if key in ("boot_files", "add"):
        source, colon, target = value.partition(":")
        return "", source, colon + target
    return "", value, ""


def is_version(text: str) -> bool:
    words = r"[\w-]+(\.[\w-]+)*"
    return bool(re.fullmatch(r"[vV]?\d+(\.\d+)*(-%s)?(\+%s)?" % (words, words), text, re.ASCII))


class Project:
    """A project's file, as one of its variants has it."""

    # The keys of [build] that may name a file or a folder which is read.
    FILE_KEYS = """add also_sign board boot_files decrypt_with dtb e2fsck efi_stub encrypt_to factory_bundles
        firmware_dir fit_key fit_signer_key kernel_image key loaders modules_dir package_list payloads sbom secure_boot_cert
        secure_boot_key signer_key strux_key trust""".split()
    # The device's settings whose files a release takes along.
    CARRIED_KEYS = """http.ca http.client_cert http.client_key http.basic_auth_file http.headers_file identity
        hawkbit.target_token_file hawkbit.gateway_token_file""".split()

    def __init__(self, path: str, variant: str = "") -> None:
        if not os.path.isabs(path):
            raise twinboot.Refusal("set TWINBOOT_PROJECT to the absolute path of the twinboot.toml from `twinboot init`")
        self.path, self.settings = path, read_toml(path)
        variants, own = self.settings.pop("variant", {}), {}
        if variant:
            if variant.lower() not in variants:
                raise twinboot.Refusal("TWINBOOT_VARIANT: %s has no [variant.%s]" % (path, variant))
            own = variants[variant.lower()]
        self.settings = merge(self.settings, own)
        self.out = self.beside(self.text("build.out") or "out")
        if variant and "out" not in own.get("build", {}):
            self.out = os.path.join(self.out, variant.lower())

    def get(self, key: str) -> Any:
        value = self.settings
        for part in key.split("."):
            value = value.get(part) if isinstance(value, dict) else None
        return value

    def texts(self, key: str) -> list[str]:
        return strings(self.get(key))

    def text(self, key: str) -> str:
        return "".join(self.texts(key)[:1])

    def beside(self, name: str) -> str:
        return os.path.normpath(os.path.join(os.path.dirname(self.path), name))

    def key_files(self) -> list[str]:
        """Returns the keys without which no release can be built."""
        names = self.texts("keys")
        if not self.text("build.signer"):
            names.append(self.text("build.key") or "release.key")
        return [self.beside(name) for name in names if not name.lower().startswith("pkcs11:")]

    def inputs(self) -> list[str]:
        """Returns the paths that a build may read. Some do not exist, and matter once they do."""
        names = self.texts("fw_env_config") + self.texts("data.helper")
        for key in self.CARRIED_KEYS:
            # An absolute one is the device's.
            names += [name for name in self.texts(key) if not os.path.isabs(name)]
        for key in self.FILE_KEYS:
            names += [split_file(key, value)[1] for value in self.texts("build." + key)]
        for key in ("signer", "secure_boot_signer", "fit_signer"):
            names += [word for word in self.text("build." + key).split() if os.path.isfile(self.beside(word))]
        payloads = self.beside(self.text("build.payloads"))
        if os.path.isfile(payloads):
            for payload in read_toml(payloads).get("payload", []):
                names += [os.path.join(os.path.dirname(payloads), name) for name in strings(lower_keys(payload).get("source"))]
        # BitBake takes no colon in a path, and a URI is no file anyway.
        return sorted({self.path, *self.key_files(), *(self.beside(name) for name in names if ":" not in name)})

    def kernel_fragments(self) -> list[str]:
        """Returns the names of the fragments, beyond the base, that these settings need."""
        needs = {
            "verity": self.get("verity") is True,
            "crypt": bool(self.text("data.encrypt")),
            "adiantum": self.text("data.cipher").lower() == "adiantum",
            "tpm": self.text("data.encrypt").lower() == "tpm2",
            "kexec": self.text("kernel").lower() == "kexec",
            "files": self.text("storage").lower() == "files",
            "ubi": self.text("storage").lower() == "ubi",
            "uefi": self.text("build.board").lower() == "uefi",
            "sticks": self.text("usb.mode").lower() != "off",
            "squashfs": "squashfs" in self.texts("filesystems") or self.text("build.filesystem").lower().startswith("squashfs"),
            "erofs": "erofs" in self.texts("filesystems"),
        }
        return [name for name, is_needed in needs.items() if is_needed]
