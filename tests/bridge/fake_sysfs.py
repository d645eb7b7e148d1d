"""A tree of devices, laid out as Linux's /sys is."""


class Sysfs:
    def __init__(self, root):
        self.root = root

    def device(self, path, driver=None, listed_in=None, **attributes):
        folder = self.root / "devices" / path
        folder.mkdir(parents=True, exist_ok=True)
        for name, value in attributes.items():
            (folder / name).write_text(f"{value}\n")
        if driver:
            (folder / "driver").symlink_to(self.root / "drivers" / driver)
        if listed_in:
            (self.root / listed_in).mkdir(parents=True, exist_ok=True)
            (self.root / listed_in / folder.name).symlink_to(folder)
        return folder

    def usb(self, usb_id, place="1-2", **attributes):
        vendor, product = usb_id.split(":")
        self.device(
            f"usb1/{place}",
            None,
            "bus/usb/devices",
            idVendor=vendor,
            idProduct=product,
            **attributes,
        )

    def tty(self, name, number, usb_class="ff/00/00", driver="option1", place="1-2"):
        keys = "bInterfaceClass", "bInterfaceSubClass", "bInterfaceProtocol"
        interface = f"usb1/{place}/{place}:1.{number}"
        attributes = dict(zip(keys, usb_class.split("/"), strict=True))
        self.device(interface, bInterfaceNumber=f"{number:02x}", **attributes)
        port = self.device(f"{interface}/{name}", driver)
        (self.device(f"{interface}/{name}/tty/{name}", None, "class/tty") / "device").symlink_to(
            port
        )

    def network_interface(self, name, driver, device_type=""):
        parent = self.device("usb1/1-2/1-2:1.0", driver)
        uevent = f"DEVTYPE={device_type}\n" * bool(device_type) + f"INTERFACE={name}"
        own = self.device(f"usb1/1-2/1-2:1.0/net/{name}", None, "class/net", uevent=uevent)
        (own / "device").symlink_to(parent)
