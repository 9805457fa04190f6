"""Create or update the stack, and push the worker image to its repository."""

import argparse
import base64
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

import boto3
from botocore.exceptions import BotoCoreError, ClientError

TEMPLATE = Path(__file__).with_name("stack.yaml")


def deploy(name: str, parameters: dict[str, str]) -> dict[str, str]:
    """Return the stack's outputs. An update keeps every parameter that is not given."""
    stacks = boto3.Session().client("cloudformation")
    existing = _describe(stacks, name)
    given: list[dict[str, Any]] = [
        {"ParameterKey": key, "ParameterValue": value} for key, value in parameters.items()
    ]
    given += [
        {"ParameterKey": old["ParameterKey"], "UsePreviousValue": True}
        for old in (existing or {}).get("Parameters", [])
        if old["ParameterKey"] not in parameters
    ]
    verb = "update" if existing else "create"
    try:
        getattr(stacks, f"{verb}_stack")(
            StackName=name,
            TemplateBody=TEMPLATE.read_text(),
            Parameters=given,
            Capabilities=["CAPABILITY_IAM"],
        )
        stacks.get_waiter(f"stack_{verb}_complete").wait(StackName=name)
    except ClientError as error:
        if "No updates are to be performed" not in str(error):
            raise
    outputs = (_describe(stacks, name) or {})["Outputs"]
    return {output["OutputKey"]: output["OutputValue"] for output in outputs}


def _describe(stacks: Any, name: str) -> dict[str, Any] | None:
    try:
        return dict(stacks.describe_stacks(StackName=name)["Stacks"][0])
    except ClientError as error:
        if "does not exist" in str(error):
            return None
        raise


def push(engine: str, image: str, target: str) -> None:
    grant = boto3.Session().client("ecr").get_authorization_token()["authorizationData"][0]
    user, _, password = base64.b64decode(grant["authorizationToken"]).partition(b":")
    login = ["login", "--username", user.decode(), "--password-stdin", target.partition("/")[0]]
    subprocess.run([engine, *login], input=password, check=True)
    subprocess.run([engine, "tag", image, target], check=True)
    subprocess.run([engine, "push", target], check=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parameters", nargs="*", metavar="Name=value", help="as in MaxWorkers=500")
    parser.add_argument("--stack", default="teravox")
    parser.add_argument("--image", help="a local image to push")
    parser.add_argument("--engine", default="docker")
    arguments = parser.parse_args()
    if not all("=" in one for one in arguments.parameters):
        parser.error("give each parameter as Name=value")
    if not re.fullmatch(r"[a-z][a-z0-9]*(-[a-z0-9]+)*", arguments.stack):
        parser.error("the stack names a queue and a repository: use a-z, 0-9 and single hyphens")
    parameters = dict(one.split("=", 1) for one in arguments.parameters)
    try:
        outputs = deploy(arguments.stack, parameters)
        if arguments.image:
            stack = _describe(boto3.Session().client("cloudformation"), arguments.stack) or {}
            tags = [
                p["ParameterValue"] for p in stack["Parameters"] if p["ParameterKey"] == "ImageTag"
            ]
            push(arguments.engine, arguments.image, f"{outputs['Repository']}:{tags[0]}")
    except (BotoCoreError, ClientError, subprocess.CalledProcessError) as error:
        sys.exit(f"{arguments.stack}: {error}")
    print(f'In the job:  output = "{outputs["Bucket"]}/NAME"')
    print(f"Then:        make enqueue JOB=job.toml QUEUE={outputs['Queue']}")
    print(f"Logs:        {outputs['Logs']}")


if __name__ == "__main__":
    main()
