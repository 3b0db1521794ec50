"""Usage: otlp_receiver.py grpc|http/protobuf ADDRESS

Receives traces, decodes them with OpenTelemetry's own definitions, and prints each span as a line of
JSON.
"""

import gzip
import json
import sys
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, HTTPServer

import grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as service
from opentelemetry.proto.collector.trace.v1.trace_service_pb2 import (
    ExportTraceServiceRequest,
    ExportTraceServiceResponse,
)
from opentelemetry.proto.common.v1.common_pb2 import KeyValue
from opentelemetry.proto.trace.v1.trace_pb2 import Span, Status


def plain(attributes: Iterable[KeyValue]) -> dict[str, object]:
    return {
        one.key: getattr(one.value, one.value.WhichOneof("value")) for one in attributes
    }


def show(request: ExportTraceServiceRequest) -> None:
    for source in request.resource_spans:
        for span in (span for scope in source.scope_spans for span in scope.spans):
            line = {
                "resource": plain(source.resource.attributes),
                "name": span.name,
                "kind": Span.SpanKind.Name(span.kind).removeprefix("SPAN_KIND_"),
                "trace": span.trace_id.hex(),
                "id": span.span_id.hex(),
                "parent": span.parent_span_id.hex(),
                "links": [link.span_id.hex() for link in span.links],
                "attributes": plain(span.attributes),
                "failed": span.status.code == Status.STATUS_CODE_ERROR,
            }
            print(json.dumps(line), flush=True)


class OverGrpc(service.TraceServiceServicer):
    def Export(
        self, request: ExportTraceServiceRequest, context: grpc.ServicerContext
    ) -> ExportTraceServiceResponse:
        show(request)
        return ExportTraceServiceResponse()


class OverHttp(BaseHTTPRequestHandler):
    def do_POST(self) -> None:
        if (self.path, self.headers["Content-Type"]) != (
            "/v1/traces",
            "application/x-protobuf",
        ):
            self.send_error(404)
            return
        body = self.rfile.read(int(self.headers["Content-Length"]))
        if self.headers["Content-Encoding"] == "gzip":
            body = gzip.decompress(body)
        show(ExportTraceServiceRequest.FromString(body))
        self.send_response(200)
        self.send_header("Content-Length", "0")
        self.end_headers()


def main(protocol: str, address: str) -> None:
    if protocol == "grpc":
        server = grpc.server(ThreadPoolExecutor(1))
        service.add_TraceServiceServicer_to_server(OverGrpc(), server)
        server.add_insecure_port(address)
        server.start()
        print("listening", flush=True)
        server.wait_for_termination()
    else:
        host, port = address.rsplit(":", 1)
        listener = HTTPServer((host, int(port)), OverHttp)
        print("listening", flush=True)
        listener.serve_forever()


main(*sys.argv[1:])
