AWSTemplateFormatVersion: "2010-09-09"
Description: Teravox - a bucket, a queue, and workers on Fargate Spot that scale from zero

Parameters:
  MaxWorkers:
    Type: Number
    Default: 100
    MinValue: 1
    MaxValue: 2048
    Description: The account's quota of Fargate Spot vCPUs must allow this many
  WorkerSize:
    Type: String
    Default: 16GB
    AllowedValues: [8GB, 16GB, 30GB, 60GB]
    Description: Enqueue jobs with this --memory or less
  ScratchGiB:
    Type: Number
    Default: 30
    MinValue: 21
    MaxValue: 200
  ImageTag:
    Type: String
    Default: latest

Mappings:
  # Pairs that Fargate accepts. Its gigabytes are binary, which leaves room for the lease holder.
  Sizes:
    8GB: {Cpu: "1024", Memory: "8192", Threads: "1"}
    16GB: {Cpu: "2048", Memory: "16384", Threads: "2"}
    30GB: {Cpu: "4096", Memory: "30720", Threads: "4"}
    60GB: {Cpu: "8192", Memory: "61440", Threads: "8"}

Resources:
  # Storage

  Bucket:
    Type: AWS::S3::Bucket
    DeletionPolicy: Retain
    UpdateReplacePolicy: Retain
    Properties:
      PublicAccessBlockConfiguration:
        BlockPublicAcls: true
        IgnorePublicAcls: true
        BlockPublicPolicy: false
        RestrictPublicBuckets: false
      CorsConfiguration:
        CorsRules:
          - AllowedOrigins: ["*"]
            AllowedMethods: [GET, HEAD]
            AllowedHeaders: [Range]
            ExposedHeaders: [Accept-Ranges, Content-Length, Content-Range, ETag]
            MaxAge: 3600
      LifecycleConfiguration:
        Rules:
          - Id: abandoned-uploads
            Status: Enabled
            AbortIncompleteMultipartUpload: {DaysAfterInitiation: 7}

  BucketPolicy:
    Type: AWS::S3::BucketPolicy
    Properties:
      Bucket: !Ref Bucket
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Sid: AnyoneReadsPublic
            Effect: Allow
            Principal: "*"
            Action: s3:GetObject
            Resource:
              - !Sub ${Bucket.Arn}/public/*
              - !Sub ${Bucket.Arn}/*/public/*
              # The same on AWS. In Ceph 16 a star stops at the first slash.
              - !Sub ${Bucket.Arn}/*/*/public/*
              - !Sub ${Bucket.Arn}/*/*/*/public/*

  # Queue

  Queue:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Ref AWS::StackName
      MessageRetentionPeriod: 1209600
      ReceiveMessageWaitTimeSeconds: 20
      VisibilityTimeout: 120
      RedrivePolicy:
        deadLetterTargetArn: !GetAtt DeadLetters.Arn
        # Well above the workers' own limit, so that they end a bad job first and say why.
        maxReceiveCount: 25

  DeadLetters:
    Type: AWS::SQS::Queue
    Properties:
      QueueName: !Sub ${AWS::StackName}-dead
      MessageRetentionPeriod: 1209600

  # Network. Workers have public addresses and accept no connection, so no NAT is needed, and the
  # gateway endpoint carries the bucket's traffic free of charge.

  Network:
    Type: AWS::EC2::VPC
    Properties:
      CidrBlock: 10.0.0.0/16
      EnableDnsSupport: true
      EnableDnsHostnames: true

  Internet:
    Type: AWS::EC2::InternetGateway

  InternetAttachment:
    Type: AWS::EC2::VPCGatewayAttachment
    Properties:
      VpcId: !Ref Network
      InternetGatewayId: !Ref Internet

  Routes:
    Type: AWS::EC2::RouteTable
    Properties:
      VpcId: !Ref Network

  WayOut:
    Type: AWS::EC2::Route
    DependsOn: InternetAttachment
    Properties:
      RouteTableId: !Ref Routes
      DestinationCidrBlock: 0.0.0.0/0
      GatewayId: !Ref Internet

  S3Endpoint:
    Type: AWS::EC2::VPCEndpoint
    Properties:
      VpcId: !Ref Network
      VpcEndpointType: Gateway
      ServiceName: !Sub com.amazonaws.${AWS::Region}.s3
      RouteTableIds: [!Ref Routes]

  SubnetA:
    Type: AWS::EC2::Subnet
    Properties:
      VpcId: !Ref Network
      CidrBlock: 10.0.0.0/19
      AvailabilityZone: !Select [0, !GetAZs ""]

  SubnetB:
    Type: AWS::EC2::Subnet
    Properties:
      VpcId: !Ref Network
      CidrBlock: 10.0.32.0/19
      AvailabilityZone: !Select [1, !GetAZs ""]

  RoutesA:
    Type: AWS::EC2::SubnetRouteTableAssociation
    Properties:
      SubnetId: !Ref SubnetA
      RouteTableId: !Ref Routes

  RoutesB:
    Type: AWS::EC2::SubnetRouteTableAssociation
    Properties:
      SubnetId: !Ref SubnetB
      RouteTableId: !Ref Routes

  Firewall:
    Type: AWS::EC2::SecurityGroup
    Properties:
      GroupDescription: Teravox workers, HTTPS out and nothing in
      VpcId: !Ref Network
      SecurityGroupEgress:
        - {IpProtocol: tcp, FromPort: 443, ToPort: 443, CidrIp: 0.0.0.0/0}

  # Workers

  Images:
    Type: AWS::ECR::Repository
    Properties:
      RepositoryName: !Sub ${AWS::StackName}-worker
      EmptyOnDelete: true

  Logs:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: 30

  StartRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: ecs-tasks.amazonaws.com}
            Action: sts:AssumeRole
      Policies:
        - PolicyName: pull-and-log
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: ecr:GetAuthorizationToken
                Resource: "*" # this action takes no other
              - Effect: Allow
                Action:
                  - ecr:BatchCheckLayerAvailability
                  - ecr:BatchGetImage
                  - ecr:GetDownloadUrlForLayer
                Resource: !GetAtt Images.Arn
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt Logs.Arn

  WorkerRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: {Service: ecs-tasks.amazonaws.com}
            Action: sts:AssumeRole
      Policies:
        - PolicyName: work
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Sid: List
                Effect: Allow
                Action: s3:ListBucket
                Resource: !GetAtt Bucket.Arn
              - Sid: Read
                Effect: Allow
                Action: s3:GetObject
                Resource: !Sub ${Bucket.Arn}/*
              - Sid: WriteResultsButNeverScans
                Effect: Allow
                Action: [s3:PutObject, s3:DeleteObject, s3:AbortMultipartUpload]
                Resource:
                  - !Sub ${Bucket.Arn}/work/*
                  - !Sub ${Bucket.Arn}/public/*
                  - !Sub ${Bucket.Arn}/result.json
                  - !Sub ${Bucket.Arn}/*/work/*
                  - !Sub ${Bucket.Arn}/*/public/*
                  - !Sub ${Bucket.Arn}/*/result.json
              - Sid: Work
                Effect: Allow
                Action:
                  - sqs:ChangeMessageVisibility
                  - sqs:DeleteMessage
                  - sqs:GetQueueAttributes
                  - sqs:GetQueueUrl
                  - sqs:ReceiveMessage
                  - sqs:SendMessage
                Resource: !GetAtt Queue.Arn
              - Sid: SetAside
                Effect: Allow
                Action: [sqs:GetQueueUrl, sqs:SendMessage]
                Resource: !GetAtt DeadLetters.Arn
              - Sid: StayWhileBusy
                Effect: Allow
                Action: [ecs:GetTaskProtection, ecs:UpdateTaskProtection]
                Resource: !Sub arn:${AWS::Partition}:ecs:${AWS::Region}:${AWS::AccountId}:task/${Cluster}/*

  Cluster:
    Type: AWS::ECS::Cluster
    Properties:
      CapacityProviders: [FARGATE_SPOT]

  Worker:
    Type: AWS::ECS::TaskDefinition
    Properties:
      RequiresCompatibilities: [FARGATE]
      NetworkMode: awsvpc
      RuntimePlatform: {CpuArchitecture: X86_64, OperatingSystemFamily: LINUX}
      Cpu: !FindInMap [Sizes, !Ref WorkerSize, Cpu]
      Memory: !FindInMap [Sizes, !Ref WorkerSize, Memory]
      EphemeralStorage: {SizeInGiB: !Ref ScratchGiB}
      ExecutionRoleArn: !GetAtt StartRole.Arn
      TaskRoleArn: !GetAtt WorkerRole.Arn
      ContainerDefinitions:
        - Name: worker
          Image: !Sub ${Images.RepositoryUri}:${ImageTag}
          Command:
            - worker
            - --queue
            - !Sub sqs://${Queue.QueueName}
            - --allow
            - !Sub s3://${Bucket}
            - --threads
            - !FindInMap [Sizes, !Ref WorkerSize, Threads]
          Environment:
            - {Name: AWS_DEFAULT_REGION, Value: !Ref AWS::Region}
          StopTimeout: 120
          LinuxParameters: {InitProcessEnabled: true}
          LogConfiguration:
            LogDriver: awslogs
            Options:
              awslogs-group: !Ref Logs
              awslogs-region: !Ref AWS::Region
              awslogs-stream-prefix: worker

  Workers:
    Type: AWS::ECS::Service
    DependsOn: [WayOut, RoutesA, RoutesB]
    Properties:
      Cluster: !Ref Cluster
      TaskDefinition: !Ref Worker
      DesiredCount: 0
      CapacityProviderStrategy: [{CapacityProvider: FARGATE_SPOT, Weight: 1}]
      DeploymentConfiguration: {MinimumHealthyPercent: 0, MaximumPercent: 200}
      NetworkConfiguration:
        AwsvpcConfiguration:
          AssignPublicIp: ENABLED
          Subnets: [!Ref SubnetA, !Ref SubnetB]
          SecurityGroups: [!Ref Firewall]

  # Scaling. Demand counts every message, leased ones too, and the number of workers is the next
  # power of two. A worker with a task protects itself, so scaling in takes only idle ones.

  Capacity:
    Type: AWS::ApplicationAutoScaling::ScalableTarget
    Properties:
      ServiceNamespace: ecs
      ScalableDimension: ecs:service:DesiredCount
      ResourceId: !Sub service/${Cluster}/${Workers.Name}
      MinCapacity: 0
      MaxCapacity: !Ref MaxWorkers

  FollowDemand:
    Type: AWS::ApplicationAutoScaling::ScalingPolicy
    Properties:
      PolicyName: follow-demand
      PolicyType: StepScaling
      ScalingTargetId: !Ref Capacity
      StepScalingPolicyConfiguration:
        AdjustmentType: ExactCapacity
        Cooldown: 120
        MetricAggregationType: Maximum
        StepAdjustments: # bounds count from the alarm's threshold
          - {MetricIntervalLowerBound: 0, MetricIntervalUpperBound: 2, ScalingAdjustment: 2}
          - {MetricIntervalLowerBound: 2, MetricIntervalUpperBound: 4, ScalingAdjustment: 4}
          - {MetricIntervalLowerBound: 4, MetricIntervalUpperBound: 8, ScalingAdjustment: 8}
          - {MetricIntervalLowerBound: 8, MetricIntervalUpperBound: 16, ScalingAdjustment: 16}
          - {MetricIntervalLowerBound: 16, MetricIntervalUpperBound: 32, ScalingAdjustment: 32}
          - {MetricIntervalLowerBound: 32, MetricIntervalUpperBound: 64, ScalingAdjustment: 64}
          - {MetricIntervalLowerBound: 64, MetricIntervalUpperBound: 128, ScalingAdjustment: 128}
          - {MetricIntervalLowerBound: 128, MetricIntervalUpperBound: 256, ScalingAdjustment: 256}
          - {MetricIntervalLowerBound: 256, MetricIntervalUpperBound: 512, ScalingAdjustment: 512}
          - {MetricIntervalLowerBound: 512, MetricIntervalUpperBound: 1024, ScalingAdjustment: 1024}
          - {MetricIntervalLowerBound: 1024, MetricIntervalUpperBound: 2048, ScalingAdjustment: 2048}
          - {MetricIntervalLowerBound: 2048, ScalingAdjustment: 2048}

  GoToZero:
    Type: AWS::ApplicationAutoScaling::ScalingPolicy
    Properties:
      PolicyName: go-to-zero
      PolicyType: StepScaling
      ScalingTargetId: !Ref Capacity
      StepScalingPolicyConfiguration:
        AdjustmentType: ExactCapacity
        Cooldown: 60
        MetricAggregationType: Maximum
        StepAdjustments:
          - {MetricIntervalUpperBound: 0, ScalingAdjustment: 0}

  HasWork:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The queue holds messages
      ComparisonOperator: GreaterThanOrEqualToThreshold
      Threshold: 1
      EvaluationPeriods: 1
      TreatMissingData: notBreaching
      AlarmActions: [!Ref FollowDemand]
      Metrics:
        - Id: demand
          Expression: FILL(waiting, 0) + FILL(leased, 0) + FILL(delayed, 0)
        - Id: waiting
          ReturnData: false
          MetricStat:
            Period: 60
            Stat: Maximum
            Metric:
              Namespace: AWS/SQS
              MetricName: ApproximateNumberOfMessagesVisible
              Dimensions: [{Name: QueueName, Value: !GetAtt Queue.QueueName}]
        - Id: leased
          ReturnData: false
          MetricStat:
            Period: 60
            Stat: Maximum
            Metric:
              Namespace: AWS/SQS
              MetricName: ApproximateNumberOfMessagesNotVisible
              Dimensions: [{Name: QueueName, Value: !GetAtt Queue.QueueName}]
        - Id: delayed
          ReturnData: false
          MetricStat:
            Period: 60
            Stat: Maximum
            Metric:
              Namespace: AWS/SQS
              MetricName: ApproximateNumberOfMessagesDelayed
              Dimensions: [{Name: QueueName, Value: !GetAtt Queue.QueueName}]

  HasNoWork:
    Type: AWS::CloudWatch::Alarm
    Properties:
      AlarmDescription: The queue has been empty for five minutes
      ComparisonOperator: LessThanThreshold
      Threshold: 1
      EvaluationPeriods: 5
      TreatMissingData: notBreaching
      AlarmActions: [!Ref GoToZero]
      Metrics:
        - Id: demand
          Expression: FILL(waiting, 0) + FILL(leased, 0) + FILL(delayed, 0)
        - Id: waiting
          ReturnData: false
          MetricStat:
            Period: 60
            Stat: Maximum
            Metric:
              Namespace: AWS/SQS
              MetricName: ApproximateNumberOfMessagesVisible
              Dimensions: [{Name: QueueName, Value: !GetAtt Queue.QueueName}]
        - Id: leased
          ReturnData: false
          MetricStat:
            Period: 60
            Stat: Maximum
            Metric:
              Namespace: AWS/SQS
              MetricName: ApproximateNumberOfMessagesNotVisible
              Dimensions: [{Name: QueueName, Value: !GetAtt Queue.QueueName}]
        - Id: delayed
          ReturnData: false
          MetricStat:
            Period: 60
            Stat: Maximum
            Metric:
              Namespace: AWS/SQS
              MetricName: ApproximateNumberOfMessagesDelayed
              Dimensions: [{Name: QueueName, Value: !GetAtt Queue.QueueName}]

Outputs:
  Bucket:
    Value: !Sub s3://${Bucket}
  Queue:
    Value: !Sub sqs://${Queue.QueueName}
  Repository:
    Value: !GetAtt Images.RepositoryUri
  Logs:
    Value: !Ref Logs
