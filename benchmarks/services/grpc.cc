// An echo server and its clients. gRPC's locks and condition variables are Abseil's.
#include "service.h"
#include <absl/synchronization/mutex.h>
#include <absl/synchronization/notification.h>
#include <grpcpp/generic/async_generic_service.h>
#include <grpcpp/generic/generic_stub.h>
#include <grpcpp/grpcpp.h>

static absl::Mutex ledger;

struct Echo : grpc::ServerGenericBidiReactor {
    grpc::ByteBuffer message;
    Echo() { StartRead(&message); }
    void OnReadDone(bool ok) override {
        {
            absl::MutexLock recording(&ledger);
            usleep(200);
        }
        ok ? StartWriteAndFinish(&message, {}, grpc::Status::OK) : Finish(grpc::Status::CANCELLED);
    }
    void OnDone() override { delete this; }
};
struct Service : grpc::CallbackGenericService {
    grpc::ServerGenericBidiReactor *CreateReactor(grpc::GenericCallbackServerContext *) override { return new Echo; }
};

int main() {
    absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore); // as in a release build of Abseil
    Service service;
    grpc::ServerBuilder builder;
    builder.AddListeningPort("unix:socket", grpc::InsecureServerCredentials());
    builder.RegisterCallbackGenericService(&service);
    auto server = builder.BuildAndStart();
    grpc::GenericStub stub(grpc::CreateChannel("unix:socket", grpc::InsecureChannelCredentials()));
    serve(8, [&](int, long) {
        grpc::Slice text("hello");
        grpc::ByteBuffer request(&text, 1), reply;
        grpc::ClientContext context;
        absl::Notification answered;
        stub.UnaryCall(&context, "/echo", {}, &request, &reply, [&](grpc::Status status) {
            if (!status.ok()) abort();
            answered.Notify();
        });
        answered.WaitForNotification();
        absl::ReaderMutexLock reading(&ledger);
    });
}
