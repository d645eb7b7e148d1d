"""Regenerate the contract's Python code. With --check, fail if the committed code is stale."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

PROTO_DIR = Path(__file__).parent
GENERATED_DIR = PROTO_DIR.parent / "agent" / "protocol"
PACKAGE = "agent.protocol"


def generate() -> dict[str, str]:
    """File name -> content."""
    plugins_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as out:
        kinds = "python", "grpc_python", "mypy", "mypy_grpc", "connectrpc"
        outputs = [f"--{kind}_out={out}" for kind in kinds]
        protoc = [sys.executable, "-m", "grpc_tools.protoc", f"-I{PROTO_DIR}", *outputs]
        options = ["--mypy_opt=quiet", "--mypy_grpc_opt=quiet", "--connectrpc_opt=protobuf=google"]
        subprocess.run(
            [*protoc, *options, "linkwise/v1/linkwise.proto"],
            check=True,
            env={**os.environ, "PATH": plugins_path},
        )
        # protoc takes the Python package from the .proto's path, and has no option to move it.
        return {
            path.name: path.read_text()
            .replace("from linkwise.v1 import", f"from {PACKAGE} import")
            .replace("linkwise.v1.linkwise_pb2", f"{PACKAGE}.linkwise_pb2")
            for path in Path(out, "linkwise", "v1").iterdir()
        }


def main() -> None:
    for name, content in generate().items():
        path = GENERATED_DIR / name
        if "--check" not in sys.argv:
            path.write_text(content)
        elif not path.exists() or path.read_text() != content:
            sys.exit(f"{path} is stale; run `make proto`")


if __name__ == "__main__":
    main()
