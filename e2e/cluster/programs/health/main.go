// Command health asks a CSI node for a volume's health, as the kubelet of Kubernetes 1.37 does and older ones do not.
//
//	health SOCKET VOLUME STAGING_PATH PUBLISH_PATH
//
// It prints the status and the reason of each trouble, and nothing for a healthy volume.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/container-storage-interface/spec/lib/go/csi"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
)

func main() {
	if len(os.Args) != 5 {
		log.Fatal("usage: health SOCKET VOLUME STAGING_PATH PUBLISH_PATH")
	}
	connection, err := grpc.NewClient("unix://"+os.Args[1], grpc.WithTransportCredentials(insecure.NewCredentials()))
	if err != nil {
		log.Fatal(err)
	}
	limited, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	request := csi.NodeGetVolumeHealthRequest{
		VolumeId: os.Args[2], StagingTargetPath: os.Args[3], VolumePublishPath: os.Args[4],
	}
	answer, err := csi.NewNodeClient(connection).NodeGetVolumeHealth(limited, &request)
	if err != nil {
		log.Fatal(err)
	}
	if id := answer.GetVolumeHealth().GetVolumeId(); id != request.VolumeId {
		log.Fatalf("the answer is about the volume %q", id)
	}
	for _, trouble := range answer.GetVolumeHealth().GetHealthStatuses() {
		fmt.Println(trouble.GetStatus(), trouble.GetReason())
	}
}
