"""The stack's template as plain data, and its bucket's rules applied to a real server."""

import json
from pathlib import Path

import boto3
from cfnlint.decode import cfn_yaml

PATH = Path(__file__).parents[2] / "infra" / "stack.yaml"
TEMPLATE = json.loads(json.dumps(cfn_yaml.load(str(PATH))))


def properties(name):
    return TEMPLATE["Resources"][name]["Properties"]


def worker_statements(service):
    statements = properties("WorkerRole")["Policies"][0]["PolicyDocument"]["Statement"]
    return [one for one in statements if listed(one["Action"])[0].startswith(f"{service}:")]


def listed(value):
    return value if isinstance(value, list) else [value]


def apply_rules(bucket):
    """The bucket's policy and CORS, and the workers' role as a grant to the user `worker`."""

    def resolved(statement):
        names = (one.get("Fn::Sub", "${Bucket.Arn}") for one in listed(statement["Resource"]))
        arns = [name.replace("${Bucket.Arn}", f"arn:aws:s3:::{bucket}") for name in names]
        if statement["Principal"] != "*":
            # The role is written for AWS, where a star spans slashes.
            arns += [arn.replace("/*/", "/*/*/") for arn in arns if "/*/" in arn]
        return statement | {"Resource": arns}

    worker = {"Principal": {"AWS": ["arn:aws:iam:::user/worker"]}}
    policy = properties("BucketPolicy")["PolicyDocument"]
    statements = [*policy["Statement"], *(one | worker for one in worker_statements("s3"))]
    # On AWS both belong to one account. Here the owner needs a grant for what the worker wrote.
    owner = {
        "Effect": "Allow",
        "Principal": {"AWS": ["arn:aws:iam:::user/owner"]},
        "Action": "s3:*",
    }
    statements.append(owner | {"Resource": {"Fn::Sub": "${Bucket.Arn}/*"}})
    s3 = boto3.Session().client("s3")
    s3.put_bucket_policy(
        Bucket=bucket, Policy=json.dumps(policy | {"Statement": [*map(resolved, statements)]})
    )
    renamed = {"ExposedHeaders": "ExposeHeaders", "MaxAge": "MaxAgeSeconds"}
    rules = properties("Bucket")["CorsConfiguration"]["CorsRules"]
    rules = [{renamed.get(key, key): value for key, value in rule.items()} for rule in rules]
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": rules})
