"""What the steps share: one release, one client, and the phones that must stay registered through all of them."""

from core import Release
from kube import Json, Namespace
from phones import Client, imsis


class Story:
    def __init__(self) -> None:
        self.namespace = Namespace("ims")
        self.release = Release(self.namespace, "ims")
        self.core = self.release.core
        self.client = Client(self.core)
        # These register once, and are left alone.
        self.residents = imsis(1000, 20)
        # These register whenever a step needs traffic.
        self.visitors = imsis(2000, 200)
        self.keys: dict[str, Json] = {}
        self.notes = ""

    def assert_intact(self) -> None:
        """The core is Ready with the keys that it began with, and has forgotten nobody."""
        self.core.settle()
        assert self.core.keys() == self.keys, "a Secret has changed"
        self.assert_registrations_kept()

    def assert_registrations_kept(self) -> None:
        registered = {user for user, found in self.core.registrations().items() if found["contacts"]}
        assert registered >= set(self.residents), f"no longer registered: {set(self.residents) - registered}"
        # That was the HSS's view. The S-CSCF answers 481 to the removal of a contact that it does not have.
        self.client.register([self.residents.pop()], expires=0)
