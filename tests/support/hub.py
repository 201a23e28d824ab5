"""A loopback server that speaks enough of the Hub's protocol for the real clients."""

import base64
import hashlib
import json
import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

import numpy as np
import yaml

WRITE_TOKEN, READ_TOKEN = "hf_writeTokenForTests", "hf_readTokenForTests"
TOKENS = (WRITE_TOKEN, READ_TOKEN)
REPO = r"(?P<name>[\w.-]+/[\w.-]+)"


class Hub(ThreadingHTTPServer):
    daemon_threads = True

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repos, self.blobs, self.refuse_commits = {}, {}, False
        self.private, self.gated, self.faults, self.downloads = set(), set(), {}, []  # faults: file name -> statuses
        threading.Thread(target=self.serve_forever, daemon=True).start()

    def add(self, name, folder, kind="models"):
        files = (file for file in Path(folder).rglob("*") if file.is_file())
        self.repos[kind, name] = {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def digest(*contents):
    return hashlib.sha1(b"".join(contents)).hexdigest()


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *args):
        pass

    def reply(self, content, status=200, **headers):
        body = content if isinstance(content, bytes) else json.dumps(content).encode()
        self.send_response(status)
        for name, value in {"Content_Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)

    def route(self):
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        api = rf"/api/(?P<kind>models|datasets)/{REPO}"
        routes = {
            "/api/repos/create": self.create,
            "/api/validate-yaml": self.validate,
            r"/lfs/(?P<oid>\w+)": self.store_blob,
            rf"/{REPO}\.git/info/lfs/objects/batch": self.lfs_batch,
            rf"{api}/preupload/\w+": self.preupload,
            rf"{api}/commit/\w+": self.commit,
            rf"{api}/tree/\w+/?(?P<folder>.*)": self.tree,
            rf"{api}/paths-info/\w+": self.paths_info,
            rf"{api}(/revision/\w+)?": self.info,
            rf"/((?P<kind>datasets)/)?{REPO}/resolve/\w+/(?P<path>.+)": self.resolve,
        }
        for pattern, action in routes.items():
            if found := re.fullmatch(pattern, unquote(urlsplit(self.path).path)):
                parts = found.groupdict()
                if "name" in parts:
                    self.name = parts.pop("name")
                    self.files = self.server.repos.get((parts.pop("kind", None) or "models", self.name))
                    token = self.headers.get("Authorization", "").removeprefix("Bearer ")
                    if self.files is None or (self.name in self.server.private and token not in TOKENS):
                        return self.reply({"error": "Repository not found"}, 404, X_Error_Code="RepoNotFound")
                    self.sha = digest(*self.files.values())
                return action(**parts)
        return self.reply({"error": "No such route"}, 404)

    do_GET = do_HEAD = do_POST = do_PUT = route

    def validate(self):
        """Some of the Hub's rules for a card's metadata."""
        header = re.match(r"---\n(.*?)\n---", json.loads(self.body)["content"], re.DOTALL)
        data = (yaml.safe_load(header[1]) if header else None) or {}
        rules = {"language": r"[a-z]{2,3}|code|multilingual", "base_model": REPO, "license": r"[a-z\d.-]+"}
        values = [(key, value) for key in rules if key in data for value in np.atleast_1d(data[key]).tolist()]
        errors = [
            {"message": f"{key}: {value} is not valid"} for key, value in values if not re.fullmatch(rules[key], value)
        ]
        self.reply({"errors": errors, "warnings": []}, 400 if errors else 200)

    def refused(self):
        token = self.headers.get("Authorization", "").removeprefix("Bearer ")
        if token != WRITE_TOKEN:
            self.reply({"error": "No write access"}, 403 if token == READ_TOKEN else 401)
        return token != WRITE_TOKEN

    def create(self):
        request = json.loads(self.body)
        name = f"{request.get('organization') or 'tester'}/{request['name']}"
        if ("models", name) in self.server.repos:
            self.reply({"error": "It exists", "url": f"{self.server.url}/{name}"}, 409)
        elif not self.refused():
            self.server.repos["models", name] = {}
            if request.get("private") or request.get("visibility") == "private":
                self.server.private.add(name)
            self.reply({"url": f"{self.server.url}/{name}"})

    def preupload(self):
        if not self.refused():
            paths = [file["path"] for file in json.loads(self.body)["files"]]
            modes = ["lfs" if path.endswith(".safetensors") else "regular" for path in paths]
            self.reply({"files": [{"path": p, "uploadMode": m, "shouldIgnore": False} for p, m in zip(paths, modes)]})

    def lfs_batch(self):
        objects = json.loads(self.body)["objects"]
        uploads = [
            {**each, "actions": {"upload": {"href": f"{self.server.url}/lfs/{each['oid']}"}}} for each in objects
        ]
        self.reply({"transfer": "basic", "objects": uploads})

    def store_blob(self, oid):
        self.server.blobs[oid] = self.body
        self.reply(b"", 200 if hashlib.sha256(self.body).hexdigest() == oid else 400)

    def commit(self):
        if self.server.refuse_commits:
            return self.reply({"error": "Storage quota exceeded"}, 400)
        if self.refused():
            return None
        for line in map(json.loads, self.body.splitlines()):
            value = line["value"]
            if line["key"] == "file":
                self.files[value["path"]] = base64.b64decode(value["content"])
            elif line["key"] == "lfsFile":
                self.files[value["path"]] = self.server.blobs[value["oid"]]
            elif line["key"] == "deletedFile":
                del self.files[value["path"]]
        sha = digest(*self.files.values())
        return self.reply({"commitUrl": f"{self.server.url}/{self.name}/commit/{sha}", "commitOid": sha})

    def entries(self):
        folders = {str(parent) for path in self.files for parent in Path(path).parents} - {"."}
        files = [{"type": "file", "path": p, "size": len(c), "oid": digest(c)} for p, c in self.files.items()]
        return files + [{"type": "directory", "path": folder, "size": 0, "oid": self.sha} for folder in folders]

    def tree(self, folder):
        prefix, deep = f"{folder}/" * bool(folder), "recursive=true" in self.path.lower()
        below = [entry for entry in self.entries() if entry["path"].startswith(prefix)]
        if folder and not below:
            return self.reply({"error": "Entry not found"}, 404, X_Error_Code="EntryNotFound")
        return self.reply([entry for entry in below if deep or "/" not in entry["path"][len(prefix) :]])

    def paths_info(self):
        self.reply([entry for entry in self.entries() if entry["path"] in unquote(self.body.decode())])

    def info(self):
        header = re.match(rb"---\n(.*?)\n---", self.files.get("README.md", b""), re.DOTALL)
        siblings = [{"rfilename": path} for path in self.files]
        card = {"cardData": yaml.safe_load(header[1])} if header else {}
        private = self.name in self.server.private
        self.reply({"id": self.name, "sha": self.sha, "private": private, "siblings": siblings, **card})

    def resolve(self, path):
        if self.name in self.server.gated:
            return self.reply({"error": "Access is restricted"}, 403, X_Error_Code="GatedRepo")
        if status := next(self.server.faults.get(path, iter(())), None):
            return self.reply({"error": "Try again"}, status)
        if self.command == "GET" and path in self.files:
            self.server.downloads.append(path)
        if path not in self.files:
            return self.reply({"error": "Entry not found"}, 404, X_Error_Code="EntryNotFound", X_Repo_Commit=self.sha)
        content, span = self.files[path], re.fullmatch(r"bytes=(\d+)-(\d*)", self.headers.get("Range", ""))
        headers = {"ETag": f'"{digest(content)}"', "X_Repo_Commit": self.sha}
        if span:
            return self.reply(content[int(span[1]) : int(span[2] or len(content)) + 1], 206, **headers)
        return self.reply(content, **headers)
